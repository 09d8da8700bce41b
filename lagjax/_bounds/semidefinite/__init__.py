"""The semidefinite bound, for qmstp, mstcc and kstab. docs/methods.md derives it."""

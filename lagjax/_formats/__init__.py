"""Read and write instance files. Each format has a module, and is recognised by content."""

from lagjax._formats.export import instance_text, write
from lagjax._formats.files import accounted, instance_paths, read, read_with
from lagjax._formats.reading import Reading
from lagjax._formats.source import instance_name

__all__ = [
    "Reading",
    "accounted",
    "instance_name",
    "instance_paths",
    "instance_text",
    "read",
    "read_with",
    "write",
]

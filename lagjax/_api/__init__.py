"""The public calls: check the arguments, run the steps, and build the `Result`."""

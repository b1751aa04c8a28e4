"""What calls are about, and samples of them: the sources of the slow log and of `tao top`."""

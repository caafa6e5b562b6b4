"""Point spread functions: the microscope's model, beads, given PSFs, and their widths."""

"""4D-STEM: scans from an electron microscope."""

"""What is known about x beforehand: regularisers, and their proximal step."""

"""What is checked of a whole, valid scenario: its layout, its models' ranges, and its match with a stored one."""

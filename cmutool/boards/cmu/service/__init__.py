"""Reading a string that runs a battery's program, at its ends or through the BMU's port."""

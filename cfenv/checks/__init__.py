"""`cfenv.check_part`: whether a part keeps the promises that scores rest on."""

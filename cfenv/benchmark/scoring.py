REFERENCE = "iwmmse"

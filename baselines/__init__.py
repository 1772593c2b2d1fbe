from .wmmse import iwmmse

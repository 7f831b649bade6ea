"""Portal images: the DICOM RT Image reader, and what it does to place and scale the pixels."""

"""Portal images: predicting one from a beam, comparing it with a real one, and calibrating the panel."""

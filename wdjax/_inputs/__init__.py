"""What users hand over, checked and turned into plain numbers."""

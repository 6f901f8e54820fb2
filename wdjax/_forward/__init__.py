"""The model run forwards: from masses and ages to what would be measured."""

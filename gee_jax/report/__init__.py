"""Tables, plots, labels and the wording of notes."""

"""What a run gives: fields, files and pictures. Reading them back needs no Firedrake."""

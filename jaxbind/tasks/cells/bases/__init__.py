"""The bases that cells are learned with. Each is one `CellBasis`."""

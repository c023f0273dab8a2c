"""The papers' iterations, one file each, named as `method=` names them."""

"""The rounds of copies that come before the products: they measure operands, and re-tile them."""

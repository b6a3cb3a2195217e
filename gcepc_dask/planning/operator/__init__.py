"""Planning the shares that stay on the workers, for many products with vectors."""

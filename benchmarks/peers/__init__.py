"""What a competent user would write without this package. None of it imports the product."""

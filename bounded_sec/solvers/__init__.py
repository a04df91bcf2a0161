"""The methods. Each offers amounts and prices; only the certificate calls them optimal."""

"""The one judge of every plan. It takes amounts and prices, and no solver's word."""

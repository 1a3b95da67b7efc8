"""Tables of numbers in delimited text, whoever wrote them."""

"""Tables of samples, from text, workbooks and arrays, and the records made of them."""

"""Tables as people save them. Nothing here imports JAX, so a bad file is reported at once.

Nothing that could be data is dropped in silence: a row is read, or counted in a note, or stops the
run with its line. `read_table` takes a file to cells of text, and `read_columns` takes the chosen
columns of those to numbers:

    bytes → text → rows of cells → header and data (`Table`) → float64 (`Columns`)

source, text            Unpacking and decoding
workbook, layers        Excel files; GeoJSON, shapefiles, GeoPackages and Parquet
dialects                Text formats with a header of their own, such as GSLIB and LAS
rows, layout            The separator and comments; where the header and the data are
spellings, angles       Columns with units, WKT or degrees and minutes, rewritten as plain ones
table, table_options    `read_table`, and the user's answers to what a file leaves open
columns, marks          `read_columns`, and numbers that stand for no data
numbers, dates, names   One cell as a number or a date; what a column's name says of its role
bulk                    The middle of a long table, through Arrow's parser
writing                 Results as CSV
"""

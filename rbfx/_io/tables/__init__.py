"""Tables as people save them. Only layers import JAX, so a bad table is reported at once.

Nothing that could be data is dropped in silence: a row is read, or counted in a note, or stops the
run with its line. `read_table` takes a file to named columns of Arrow cells, which are text or keep
the type that the file gives them. `read_columns` takes the chosen ones to float64.

source                  Unpacking, and the limits on size
dialect, records        A guess at a text's separator, and its comments; its rows of cells
delimited               The choice of the separator, and the table in those rows
formats, fixed_width    Text with a header or a shape of its own, such as GSLIB and LAS
workbook, layers        Spreadsheets; GIS layers and Parquet
layout                  Where the header and the data are, in text or in a sheet
points, spellings       Columns of WKT or WKB; columns with units, or degrees and minutes
table, table_options    `read_table`, and the user's answers to what a file leaves open
columns, marks          `read_columns`, and numbers that stand for no data
numbers, dates, angles  One cell as a value
cells, names            Rows and columns of cells; what a column's name says of its role
writing                 Results as CSV
"""

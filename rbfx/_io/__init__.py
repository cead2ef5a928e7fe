"""Files: tables, meshes, grids, pictures and saved models.

A reader checks its file and gives a type of the library, or raises a `ValueError` that names the
file and a remedy. A writer fills a temporary file and moves it into place, so a failure leaves the
old file as it was. Libraries for a format are optional, and imported on first use.

Meshes and surfaces
    mesh                `read_mesh`: from blocks of cells to `Nodes`
    mesh_formats        Those blocks, from each format
    cell_kinds          The vertices and faces of each kind of cell
    named_facets        Boundaries from side sets and node sets
    cut_files           Whether a file with no closing line is whole
    splitting           Cells as simplices whose faces match
    stl, text           `read_surface`, and the text of a file
    surfaces            `surface_nodes`
    vtk, plot           `write_vtk` and `plot_field`

Grids for a GIS. A cell of size h has its centre at ((i + ½) h, (j + ½) h) for whole i and j.
    axes                The user's coordinates, and their map to the model's
    raster              `to_grid`: the cells, and the dataset that describes them
    bands               A model's values and errors as real columns
    directions          Angles as values, which are fitted as unit vectors
    covariates          Rasters, read at any points
    coverage            Which points are too far from the data to get a value
    gis                 `write_grid`
    side_files          Files that are moved into place together, and whose a `.prj` file is

Saved models, in the container of `_runtime.archive`
    models              `save` and `load`
    interpolants        An interpolant to and from its header and arrays
    stored_arrays       The names and shapes of those arrays, and their check
    migrations          Older formats as the present one, with their `older_layers`

`tables` reads and writes tables. Neither it nor the modules for grids import JAX when they are
loaded, so that the command line reports a bad option or file at once.

Sources:
    J. Dompierre, P. Labbé, M.-G. Vallet and R. Camarero, "How to subdivide pyramids, prisms and
    hexahedra into tetrahedra", 8th International Meshing Roundtable, 1999.
    The Gmsh reference manual, "Gmsh file formats".
    The NetCDF Climate and Forecast (CF) metadata conventions, version 1.8.
"""

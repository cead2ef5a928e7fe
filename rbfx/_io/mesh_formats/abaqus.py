"""Abaqus and CalculiX input files: parts, their instances, sets and surfaces.

Each instance is a *scope* with its own numbers and names, and the assembly is the scope "". meshio
knows no scopes, puts sets on the wrong cells, and lacks most types of element.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial.transform import Rotation

from ..._runtime.types import Points
from ..cell_kinds import CELL_KINDS, kind_of, parse_corners, shape_of, side_shape
from ..text import decode
from .abaqus_keywords import Keyword, parse_keywords
from .mesh_file import Cell, Ending, MeshFile, UnsupportedForm, from_labels

# Families of element, with the number of nodes where their names give it.
_SOLIDS = r"(?:[A-Z]*C3D|SC|CSS|F3D|Q3D)(\d+)"
_POLYGONS = r"(?:[A-Z]*C(?:PS|PE|PEG|AX|GAX|2D)|S?F?M3D|R3D|STRI|D?S)(\d)"
_LINES = r"[TR][23]D\d|R?B[23]|RAX|DC1D|D?SAX\d|MAX\d|PIPE|FRAME|ELBOW"
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|D?GAP|DCOUP|ITS"
_SOLID_SHAPES = {
    **dict.fromkeys([4, 10], "tetra"),
    **dict.fromkeys([5, 13, 14], "pyramid"),
    **dict.fromkeys([6, 15, 18], "wedge"),
    **dict.fromkeys([8, 20, 27], "hexahedron"),
}
# The corners of the faces S1, S2, ...
_FACES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "wedge": "012 354 0143 1254 2035",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT")
_GMSH_MARK = "\n******* E L E M E N T S *************\n"
_FLATTEN = "Import it into Abaqus/CAE, and write the input file from there."


class _Label(NamedTuple):
    """A number, or a name in capitals, within a scope."""

    scope: str
    key: int | str


class _Set(NamedTuple):
    """A set under its name as first spelt. Abaqus/CAE makes `internal` ones for its own use."""

    name: str
    members: list[_Label]
    internal: bool


_Sets: TypeAlias = dict[_Label, _Set]


class _Instance(NamedTuple):
    """A part's keywords, and the lines that translate it and then rotate it."""

    name: str
    part: str
    keywords: list[Keyword]
    placement: list[list[str]]


class _Model(NamedTuple):
    """What the keywords so far have defined. Each side in a surface is one more cell."""

    points: dict[Hashable, list[float]]
    cells: dict[Hashable, Cell]
    node_sets: _Sets
    element_sets: _Sets
    surfaces: _Sets


def read_abaqus(path: Path) -> MeshFile:
    """The assembled mesh, with its element sets, surfaces and node sets."""
    text = decode(path.read_bytes())
    keywords = parse_keywords(text, path.parent)
    if not any(keyword.name == "NODE" for keyword in keywords):
        raise UnsupportedForm("is a deck with no *Node", "If it is an AVS file, name it .avs.")
    model = _Model(points={}, cells={}, node_sets={}, element_sets={}, surfaces={})
    instances = _instances(keywords)
    for instance in instances:
        _add_instance(model, instance)
    if _GMSH_MARK in text:
        _hide_gmsh_entities(model.element_sets)

    cell_sets = _by_name(model.element_sets, instances)
    for name, sides in _by_name(model.surfaces, instances).items():
        cell_sets[name] = cell_sets.get(name, []) + sides
    mesh = from_labels(model.points, model.cells, cell_sets, _by_name(model.node_sets, instances))
    return mesh._replace(ending=_ending(text, keywords, mesh))


def _ending(text: str, keywords: list[Keyword], mesh: MeshFile) -> Ending:
    """The format has no closing line, so a cut shows only in what comes last."""
    ends_with_comment = text.rstrip().rpartition("\n")[2].startswith("**")
    if ends_with_comment or keywords[-1].name.startswith("END"):
        return Ending.CLOSED
    # Gmsh and meshio end their last line, and their sets follow the elements.
    if not text.endswith("\n") and (_GMSH_MARK in text or "written by meshio" in text):
        has_sets = keywords[-1].name != "ELEMENT"
        if has_sets and not _has_all_cells_in_sets(mesh):
            raise EOFError("it ends within a line of its sets")
    last = next(keyword for keyword in reversed(keywords) if keyword.lines)
    return Ending.among_cells(text) if last.name == "ELEMENT" else Ending.CLOSED


def _has_all_cells_in_sets(mesh: MeshFile) -> bool:
    top = max((block.dimension for block in mesh.blocks), default=0)
    return all(
        len(set().union(*block.groups.values())) == len(block.cells)
        for block in mesh.blocks
        if block.dimension == top
    )


def _instances(keywords: list[Keyword]) -> list[_Instance]:
    """The instances of parts, and last the assembly with all that stands outside them."""
    names = [keyword.name for keyword in keywords]
    for block in ("Part", "Instance", "Assembly"):
        if names.count(block.upper()) > names.count(f"END{block.upper()}"):
            raise EOFError(f"a *{block} has no *End {block}")
    parts: dict[str, list[Keyword]] = {}
    instances = []
    outside = []
    current = outside
    for keyword in keywords:
        if keyword.name == "PART":
            current = parts.setdefault(keyword.parameters.get("NAME", "").upper(), [])
        elif keyword.name == "INSTANCE":
            if "PART" not in keyword.parameters:
                raise UnsupportedForm("imports an instance from another analysis", _FLATTEN)
            part = keyword.parameters["PART"].upper()
            current = list(parts[part])
            instances.append(_Instance(keyword.parameters["NAME"], part, current, keyword.rows))
        elif keyword.name in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(keyword)
    if parts and not instances:
        # Abaqus/CAE, which writes *Preprint, never leaves out the assembly.
        if len(parts) > 1 or "PREPRINT" in names:
            raise EOFError("it has parts, but no *Assembly that places them")
        (part,) = parts.values()
        outside = part + outside
    return [*instances, _Instance("", part="", keywords=outside, placement=[])]


def _add_instance(model: _Model, instance: _Instance) -> None:
    scope = instance.name.upper()
    system = []
    for keyword in instance.keywords:
        if keyword.name in _GENERATORS:
            raise UnsupportedForm(f"makes its mesh by *{keyword.name}", _FLATTEN)
        if keyword.name == "SYSTEM":
            system = keyword.rows
        elif keyword.name == "NODE":
            labels = [_Label(scope, int(line.partition(",")[0])) for line in keyword.lines]
            points = _placed(_in_system(_coordinates(keyword), system), instance.placement)
            model.points.update(zip(labels, points.tolist(), strict=True))
            _extend(model.node_sets, scope, keyword, "NSET", labels)
        elif keyword.name == "ELEMENT":
            labels = _add_elements(model, scope, keyword)
            _extend(model.element_sets, scope, keyword, "ELSET", labels)
        elif keyword.name == "NSET":
            _extend(model.node_sets, scope, keyword, "NSET", _node_set(model, scope, keyword))
        elif keyword.name == "ELSET":
            labels = _set_members(model.element_sets, scope, keyword)
            _extend(model.element_sets, scope, keyword, "ELSET", labels)
        elif keyword.name == "SURFACE":
            _add_surface(model, scope, keyword)
        elif keyword.name == "TIE":  # A name on the faces that touch would make them a crack.
            for name in (name for row in keyword.rows for name in row):
                _hide(model.surfaces, _label(scope, name))
        elif keyword.name.endswith("SECTION") and "MATERIAL" in keyword.parameters:
            _name_by_material(model.element_sets, scope, keyword)


def _reals(fields: list[str], count: int) -> list[float]:
    """The first few numbers of a line, where a blank is 0. Fortran writes 1.5D3."""
    numbers = [float(field.upper().replace("D", "E") or 0) for field in fields[:count]]
    return numbers + [0.0] * (count - len(numbers))


def _coordinates(keyword: Keyword) -> Points:
    if any("<" in line for line in keyword.lines):
        raise UnsupportedForm("gives coordinates by *Parameter", _FLATTEN)
    points = np.array([_reals(row[1:], 3) for row in keyword.rows]).reshape(-1, 3)
    system = keyword.parameters.get("SYSTEM", "R").upper()
    if system == "R":
        return points
    radius, azimuth, third = points.T
    if system == "S":
        elevation = np.radians(third)
        third = radius * np.sin(elevation)
        radius = radius * np.cos(elevation)
    azimuth = np.radians(azimuth)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), third])


def _in_system(points: Points, system: list[list[str]]) -> Points:
    """*System gives an origin, and perhaps a point on the x-axis and one in the xy-plane."""
    if not system:
        return points
    origin, on_axis = np.reshape(_reals(system[0], 6), (2, 3))
    if len(system[0]) <= 3:
        return origin + points
    x = on_axis - origin
    if len(system) > 1:
        z = np.cross(x, _reals(system[1], 3) - origin)
    else:
        z = np.array([0.0, 0.0, 1.0])
        x[2] = 0.0
    axes = np.array([x, np.cross(z, x), z])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _placed(points: Points, placement: list[list[str]]) -> Points:
    """Translate, and then rotate about the line from a to b by an angle in degrees."""
    if placement:
        points = points + _reals(placement[0], 3)
    if len(placement) > 1:
        a, b, (angle,) = np.split(np.array(_reals(placement[1], 7)), [3, 6])
        if angle != 0:
            rotation = Rotation.from_rotvec(angle * (b - a) / np.linalg.norm(b - a), degrees=True)
            points = a + rotation.apply(points - a)
    return points


def _add_elements(model: _Model, scope: str, keyword: Keyword) -> list[_Label]:
    element_type = keyword.parameters.get("TYPE", "").upper()
    if not keyword.lines or re.match(_NO_CELLS, element_type):
        return []
    kind = _kind(element_type, keyword)
    width = 1 + CELL_KINDS[kind].node_count  # An element may go on over several lines.
    fields = [field for row in keyword.rows for field in row]
    if len(fields) % width:
        raise EOFError(f"an element of type {element_type} lacks some of its nodes")
    label_of = {field: _label(scope, field) for field in set(fields)}  # Each node recurs often.
    listed = [label_of[field] for field in fields]
    labels = []
    for start in range(0, len(listed), width):
        label, *nodes = listed[start : start + width]
        if model.cells.setdefault(label, Cell(kind, nodes)).nodes != nodes:
            raise ValueError(f"two elements have the number {label.key}")
        labels.append(label)
    return labels


def _kind(element_type: str, keyword: Keyword) -> str:
    solid = re.match(_SOLIDS, element_type)
    if solid and int(solid[1]) in _SOLID_SHAPES:
        # Gmsh calls its wedge of 18 nodes C3D6, and writes it on two lines.
        listed = sum(map(len, keyword._replace(lines=keyword.lines[:2]).rows)) - 1
        count = 18 if solid[1] == "6" and listed == 18 else int(solid[1])
        return kind_of(_SOLID_SHAPES[count], count)
    polygon = re.match(_POLYGONS, element_type)
    if polygon:
        return kind_of("triangle" if polygon[1] in "36" else "quad", int(polygon[1]))
    if re.match(_LINES, element_type):
        return kind_of("line", keyword.lines[0].rstrip(", ").count(","))
    raise NotImplementedError(f"Abaqus's type {element_type}")


def _label(scope: str, field: str) -> _Label:
    """What a field refers to. The assembly reaches into an instance by "instance.label"."""
    if field.isdigit():
        return _Label(scope, int(field))
    if not scope and "." in field:
        instance, _, inner = field.rpartition(".")
        return _label(instance.rpartition(".")[2].upper(), inner)
    return _Label(scope, field.upper())


def _members(sets: _Sets, scope: str, field: str) -> list[_Label]:
    """The label that a field gives, or those in the set that it names."""
    label = _label(scope, field)
    if isinstance(label.key, int):
        return [label]
    # Without parts a name may itself hold a dot, and a lone part has no scope of its own.
    for candidate in (label, _Label(scope, field.upper()), _Label("", label.key)):
        if candidate in sets:
            return sets[candidate].members
    raise LookupError(f"it uses a set {field} that it does not define")


def _set_members(sets: _Sets, scope: str, keyword: Keyword) -> list[_Label]:
    scope = keyword.parameters.get("INSTANCE", scope).upper()
    if "GENERATE" in keyword.parameters:
        return [_Label(scope, number) for row in keyword.rows for number in _range(*map(int, row))]
    fields = (field for row in keyword.rows for field in row if field)
    return [label for field in fields for label in _members(sets, scope, field)]


def _range(first: int, last: int, step: int = 1) -> range:
    return range(first, last + 1, step or 1)


def _node_set(model: _Model, scope: str, keyword: Keyword) -> list[_Label]:
    if "ELSET" not in keyword.parameters:
        return _set_members(model.node_sets, scope, keyword)
    elements = _members(model.element_sets, scope, keyword.parameters["ELSET"])
    cells = (model.cells[label] for label in elements if label in model.cells)
    return [node for cell in cells for node in cell.nodes if isinstance(node, _Label)]


def _extend(sets: _Sets, scope: str, keyword: Keyword, parameter: str, new: list[_Label]) -> None:
    """Add to the set that a parameter names, if the keyword has that parameter."""
    name = keyword.parameters.get(parameter)
    if name:
        empty = _Set(name, members=[], internal="INTERNAL" in keyword.parameters)
        sets.setdefault(_Label(scope, name.upper()), empty).members.extend(new)


def _add_surface(model: _Model, scope: str, keyword: Keyword) -> None:
    surface_type = keyword.parameters.get("TYPE", "ELEMENT").upper()
    combination = keyword.parameters.get("COMBINE", "").upper()
    if combination:
        names = [name for row in keyword.rows for name in row]
        first, *others = (set(_members(model.surfaces, scope, name)) for name in names)
        operations = {"U": first.union, "I": first.intersection, "D": first.difference}
        _extend(model.surfaces, scope, keyword, "NAME", list(operations[combination[0]](*others)))
    elif surface_type == "NODE":
        nodes = [node for row in keyword.rows for node in _members(model.node_sets, scope, row[0])]
        _extend(model.node_sets, scope, keyword, "NAME", nodes)
    elif surface_type == "ELEMENT" and "CROP" not in keyword.parameters:
        _extend(model.surfaces, scope, keyword, "NAME", list(_add_sides(model, scope, keyword)))


def _add_sides(model: _Model, scope: str, keyword: Keyword) -> Iterator[_Label]:
    """Each line has elements and a face such as S2. With no face it means all that are free."""
    for elements, *rest in keyword.rows:
        face = rest[0].upper() if rest else ""
        if elements.upper() == f"{keyword.parameters['NAME'].upper()}_{face}":
            _hide(model.element_sets, _label(scope, elements))  # Cubit made it for this line.
        for element in _members(model.element_sets, scope, elements) if elements else []:
            if element not in model.cells:
                continue
            cell = model.cells[element]
            if face in ("SPOS", "SNEG"):  # A shell is its own face.
                yield element
                continue
            sides = dict(enumerate(parse_corners(_FACES[shape_of(cell.kind)]), start=1))
            for number in [int(face[-1])] if face[-1:].isdigit() else sides:
                label = _Label(element.scope, f"{element.key} S{number}")
                corners = [cell.nodes[corner] for corner in sides[number]]
                model.cells[label] = Cell(side_shape(len(corners)), corners)
                yield label


def _name_by_material(sets: _Sets, scope: str, section: Keyword) -> None:
    """Elements that were given a section without a set of their own take its material's name."""
    picked = sets.get(_label(scope, section.parameters.get("ELSET", "")))
    if picked is not None and picked.internal:
        _extend(sets, "", section, "MATERIAL", picked.members)


def _hide(sets: _Sets, label: _Label) -> None:
    if label in sets:
        sets[label] = sets[label]._replace(internal=True)


def _hide_gmsh_entities(sets: _Sets) -> None:
    """Gmsh writes a set for each curve, surface and volume. They are kept if it has no groups."""
    entities = [key for key in sets if re.fullmatch(r"(Line|Surface|Volume)\d+", sets[key].name)]
    if len(entities) < len(sets):
        for label in entities:
            _hide(sets, label)


def _by_name(sets: _Sets, instances: list[_Instance]) -> dict[str, list[_Label]]:
    """The sets that the user made. Where different parts use a name, it is "instance.name"."""
    instance_of = {instance.name.upper(): instance for instance in instances}
    visible = {label: found for label, found in sets.items() if not found.internal}
    parts_using = defaultdict(set)
    for label in visible:
        parts_using[label.key].add(instance_of[label.scope].part)
    named = defaultdict(list)
    for label, found in visible.items():
        is_clear = len(parts_using[label.key]) == 1 or not label.scope
        name = found.name if is_clear else f"{instance_of[label.scope].name}.{found.name}"
        named[name] += found.members
    return dict(named)

import io
import pickle
import zipfile

import numpy as np
import pytest
import scipy

import qbjax as qb
from qbjax.runtime.inputs import noting
from qbjax.sequence.files import read_jacobians

A, B, C, D = np.arange(36.0).reshape(4, 3, 3)


def saved(folder, kind, variables):
    if kind == "npz":
        np.savez(folder / "j.npz", **variables)
    else:
        scipy.io.savemat(folder / "j.mat", variables, format=kind[-1], do_compression=True)
    return folder / f"j.{kind[:3]}"


def plain(jacobians):
    return {output: {name: matrix.tolist() for name, matrix in row.items()} for output, row in jacobians.items()}


@pytest.mark.parametrize(
    "names", [{}, {"outputs": ["C"]}, {"inputs": ["r", "w"]}, {"outputs": "C", "inputs": ("r", "w")}]
)
@pytest.mark.parametrize(
    ("kind", "variables"),
    [
        ("npz", {"C_r": A, "C_w": B.astype(int), "C_ss": 1.0, "a_grid": np.ones(3), "note": "text"}),
        ("npz", {"J_C_r": np.asfortranarray(A), "J_C_w": B.astype(">f4")}),
        ("npz", {"C/r": A, "C.w": B}),
        ("mat4", {"C_r": A, "C_w": B}),
        ("mat5", {"C_r": scipy.sparse.csc_array(A), "C_w": B, "C_SS": 1.0, "note": "text", "empty": []}),
        ("mat5", {"J": {"C": {"r": A, "w": scipy.sparse.csc_array(B)}}, "ss": {"C": 1.0}}),
        ("mat5", {"results": {"household": {"C": {"r": A, "w": B}}}}),
        ("mat5", {"Jac": {"C_r": A, "C_w": B}}),
        ("mat5", {"C": {"r": A, "w": B}}),
    ],
)
def test_layouts(tmp_path, kind, variables, names):
    assert plain(read_jacobians(saved(tmp_path, kind, variables), **names)) == plain({"C": {"r": A, "w": B}})


def test_names_with_underscores_are_split_by_the_names_given(tmp_path):
    variables = {"C_l": A, "C_tau_l": B, "A_H_l": C, "A_H_tau_l": D, "Lambda_l": np.ones((7, 3)), "A_SS": 4.0}
    file = saved(tmp_path, "mat5", variables)
    expected = plain({"c": {"l": A, "tax": B}, "a": {"l": C, "tax": D}})
    assert plain(read_jacobians(file, outputs={"c": "C", "a": "A_H"}, inputs={"l": "l", "tax": "tau_l"})) == expected
    assert plain(read_jacobians(file, outputs=["A_H"])) == plain({"A_H": {"l": C, "tau_l": D}})
    for names in ({}, {"inputs": ["l", "tau_l"]}):
        with pytest.raises(
            qb.InputError, match=r"C_tau_l could be the Jacobian of C with .* or of C_tau with .* Name both"
        ):
            read_jacobians(file, **names)
    with pytest.raises(qb.InputError, match=r"A_H_l could be .* Rename it"):
        read_jacobians(file, outputs=["A", "A_H"], inputs=["l", "H_l"])
    nested = saved(tmp_path, "mat5", {"J": {"A_H": {"tau_l": D}}})
    assert plain(read_jacobians(nested)) == plain({"A_H": {"tau_l": D}})


def test_one_of_several_sets_must_be_named(tmp_path):
    file = saved(tmp_path, "mat5", {"ha": {"C": {"r": A}}, "ra": {"C": {"r": B}}})
    with pytest.raises(qb.InputError, match="Name the output as 'ha_C' or 'ra_C'"):
        read_jacobians(file, outputs=["C"])
    assert plain(read_jacobians(file, outputs={"c": "ra.C"})) == plain({"c": {"r": B}})


def test_a_scale_converts_a_level_response_to_percent(tmp_path):
    file = saved(tmp_path, "mat5", {"C_Y": A, "C_r": B, "ss": {"C": 0.8}})
    found = read_jacobians(file, outputs={"c": "C"}, scale={"c": "ss.C", "Y": 2.0})["c"]
    log_y, r = np.array([0.01, 0.02, 0.0]), np.array([0.0, 0.001, 0.002])
    np.testing.assert_allclose(found["Y"] @ log_y + found["r"] @ r, (A @ (2.0 * log_y) + B @ r) / 0.8)


def test_a_dict_may_leave_out_zeros_and_a_file_is_warned_of(tmp_path):
    given = {"C": {"r": A.tolist(), "w": B}, "N": {"w": C}}
    expected = plain({"C": {"r": A, "w": B}, "N": {"w": C}})
    assert plain(read_jacobians(given)) == expected
    with noting() as inputs, pytest.warns(qb.QbjaxWarning, match="has no 'N_r'"):
        assert plain(read_jacobians(saved(tmp_path, "mat5", given))) == expected
    assert inputs


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"Pi": np.eye(7)}, "Pi has no output and input in its name"),
        ({"C_w": np.ones((3, 4))}, r"C_w has shape \(3, 4\)"),
        ({"more": {"C": A}}, "more is a pickled object"),
    ],
)
def test_what_is_left_out_is_named_unless_the_choice_excludes_it(tmp_path, other, message):
    file = saved(tmp_path, "npz", {"C_r": A, **other})
    with pytest.warns(qb.QbjaxWarning, match=message):
        assert plain(read_jacobians(file)) == plain({"C": {"r": A}})
    assert plain(read_jacobians(file, outputs=["C"], inputs=["r"])) == plain({"C": {"r": A}})


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"C_r": A}, {"outputs": {"C": "c"}}, "no Jacobian with the output 'c'. Its square matrices are 'C_r'"),
        ({"C_r": A}, {"outputs": ["C"], "inputs": ["r", "w"]}, "no Jacobian with the input 'w'"),
        ({"C_r": A}, {"outputs": ["C"], "inputs": ["w"]}, "no Jacobian of 'C' with respect to 'w'"),
        ({"C_r": A[0]}, {"outputs": ["C"], "inputs": ["r"]}, r"C_r has shape \(3,\)"),
        ({"C_r": A * np.nan}, {}, "not finite"),
        ({"C_r": A * 1j}, {}, "complex"),
        ({"C_r": A, "C.r": B}, {}, "both C_r and C.r"),
        ({"C_r": A, "Pi_e": np.eye(7)}, {}, "C_r has 3, Pi_e has 7"),
        ({"J": {"C": {"r": A}}}, {}, "J is a pickled object"),
        ({"beta": 0.99}, {}, "holds no matrices"),
        ({"C_r": A}, {"outputs": [1]}, "outputs must be a list of names"),
        ({"C_r": A}, {"outputs": {"c": "C"}, "scale": {"C": 2}}, "Unknown variable 'C' in scale"),
        ({"C_r": A, "C_SS": 1}, {"scale": {"C": "C_ss"}}, "Did you mean 'C_SS'"),
        ({"C_r": A}, {"scale": {"C": 0}}, "is zero"),
    ],
)
def test_refusals(tmp_path, variables, options, message):
    with pytest.raises(qb.InputError, match=message):
        read_jacobians(saved(tmp_path, "npz", variables), **options)


def test_other_and_damaged_files_are_refused(tmp_path):
    whole, single, archive = saved(tmp_path, "npz", {"C_r": A}).read_bytes(), io.BytesIO(), io.BytesIO()
    np.save(single, A)
    with zipfile.ZipFile(archive, "w") as opened:
        opened.writestr("sheet.xml", "")
    for content, message in [
        (whole[:-30], "not a .npz file that can be read"),
        (single.getvalue(), "one array without a name"),
        (pickle.dumps({"C": {"r": A}}), "is a pickle"),
        (archive.getvalue(), "no NumPy arrays"),
        (b"1,2\n3,4\n", "not a .npz or MAT file"),
        (b"", "not a .npz or MAT file"),
        (b"MATLAB 7.3 MAT-file", "-v7"),
    ]:
        (tmp_path / "other.npz").write_bytes(content)
        with pytest.raises(qb.InputError, match=message):
            read_jacobians(tmp_path / "other.npz")


def test_a_damaged_sparse_matrix_is_refused_before_scipy_reads_outside_it():
    matrix = scipy.sparse.csc_array(A)
    matrix.indptr[1:] = [10**8, 10**8, 0]
    with pytest.raises(qb.InputError, match="damaged sparse matrix"):
        read_jacobians({"C_r": matrix})


@pytest.mark.slow
def test_the_results_of_sequence_jacobian_are_renamed():
    library = pytest.importorskip("sequence_jacobian")
    lag = library.classes.SimpleSparse({(-1, 0): 2.0})
    given = library.JacobianDict({"C": {"r": A, "w": lag}, "A": {"r": B}})
    assert plain(read_jacobians(given, outputs={"c": "C"})) == plain({"c": {"r": A, "w": 2 * np.eye(3, k=-1)}})

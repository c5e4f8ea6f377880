"""Pin the behaviour of the names that patsy does not export."""

import patsy

from paneldyn.formula._patsy import CategoricalBox, Operator, ParseNode, parse_formula


def test_an_added_operator_binds_between_tilde_and_plus_and_keeps_positions():
    tree = parse_formula('y ~ x - 1 | iv(Q("a|b")) + z', [Operator("|", 2, 50)])
    assert isinstance(tree, ParseNode)
    regressors, instruments = tree.args[1].args
    assert [tree.type, tree.args[1].type, regressors.type] == ["~", "|", "-"]
    assert instruments.args[0].origin.relevant_code() == 'iv(Q("a|b"))'


def test_a_part_of_the_tree_keeps_its_brackets():
    power = parse_formula("y ~ (a + b)**2").args[1]
    assert [part.origin.relevant_code() for part in power.args] == ["(a + b)", "2"]


def test_c_returns_a_box_that_can_be_opened():
    box = patsy.builtins.C([2, 1], patsy.Sum, [1, 2])
    assert isinstance(box, CategoricalBox)
    assert (box.data, box.contrast, box.levels) == ([2, 1], patsy.Sum, [1, 2])

"""Every public name is documented, with all its parameters and with an example that runs."""

import dataclasses
import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import crossbag
import crossbag.doubleml
import crossbag.econml
from crossbag.doubleml._base import WithReport
from crossbag.patching._drop_in import drop_in

#: scikit-learn documents these for all estimators.
STANDARD_METHODS = {"get_params", "set_params"}
STANDARD_ARGUMENTS = {"self", "X", "y", "sample_weight"}
#: Users get these from a function, so their fields are attributes and not parameters.
RESULTS = (
    crossbag.CrossBagResult,
    crossbag.SeedAudit,
    crossbag.SimulationStudy,
    crossbag.StabilityReport,
)


def exported(*modules):
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    return {name: item for name, item in found.items() if not inspect.ismodule(item)}


PUBLIC = exported(crossbag, crossbag.bounds, crossbag.datasets)
DROP_INS = exported(crossbag.doubleml, crossbag.econml)
PUBLIC["effects_at"] = DROP_INS.pop("effects_at")


def own_members(cls):
    """The public methods and properties that crossbag itself defines."""
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(function) and function.__module__.startswith("crossbag")
        if is_ours and not name.startswith("_"):
            yield name, function


MEMBERS = {
    f"{owner}.{name}": function
    for owner, cls in PUBLIC.items()
    if inspect.isclass(cls)
    for name, function in own_members(cls)
    if name not in STANDARD_METHODS
}


def own_text(item):
    """The docstring, without the host's part."""
    return inspect.cleandoc(item.__doc__ or "").partition("\nThe rest is")[0]


def described(item, section):
    """The names in a section of the docstring that have both a type and a description."""
    found = re.search(rf"^{section}\n-+\n(.*?)(?=^[\w ]+\n-+$|\Z)", own_text(item), re.M | re.S)
    return re.findall(r"^(\w+) : .+\n    \S", found[1], re.M) if found else []


def examples(item):
    return tuple(each.source for each in doctest.DocTestParser().get_examples(own_text(item)))


#: The drop-in classes of one host share their example, which needs to run only once.
WITH_DISTINCT_EXAMPLES = {
    examples(item): name for name, item in (DROP_INS | MEMBERS | PUBLIC).items() if examples(item)
}


@pytest.mark.parametrize("name", WITH_DISTINCT_EXAMPLES.values())
def test_the_examples_run(name):
    text = own_text((DROP_INS | MEMBERS | PUBLIC)[name])
    test, messages = doctest.DocTestParser().get_doctest(text, {}, name, None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed = runner.run(test, out=messages.append).failed
    plt.close("all")
    assert not failed, "".join(messages)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_and_describes_its_parameters(name):
    item = PUBLIC[name]
    assert "\nExamples\n--------\n" in own_text(item)
    assert examples(item)
    if item in RESULTS:
        fields = [field.name for field in dataclasses.fields(item) if field.name[0] != "_"]
        assert sorted(described(item, "Attributes")) == sorted(fields)
    elif item not in (crossbag.StabilityWarning, crossbag.InferenceWarning):
        assert described(item, "Parameters") == list(inspect.signature(item).parameters)


@pytest.mark.parametrize("name", MEMBERS)
def test_a_public_method_is_in_an_example_and_describes_its_parameters(name):
    function, (owner, method) = MEMBERS[name], name.split(".")
    assert own_text(function)
    assert re.search(rf"\.{method}\b", "".join(examples(function) + examples(PUBLIC[owner])))
    parameters = set(inspect.signature(function).parameters) - STANDARD_ARGUMENTS
    assert parameters <= set(described(function, "Parameters"))


@pytest.mark.parametrize("name", DROP_INS)
def test_a_drop_in_class_explains_resampling_before_the_hosts_own_text(name):
    cls = DROP_INS[name]
    is_econml = name in crossbag.econml.__all__
    assert f"``{name}``" in own_text(cls).splitlines()[0]
    assert described(cls, "Parameters") == ["resampling"]
    assert described(cls, "Attributes") == ["stability_" if is_econml else "stability"]
    assert examples(cls)
    line = f"The rest is {'EconML' if is_econml else 'DoubleML'}'s own documentation."
    assert cls.__doc__.endswith(f"\n\n{line}\n\n{inspect.getdoc(cls.__bases__[-1]) or ''}")
    assert [method for method, function in own_members(cls) if not function.__doc__] == []


def test_a_drop_in_class_can_be_made_without_docstrings():
    """``python -OO`` leaves both classes without one, as here."""

    class Host:
        def __init__(self, size=1):
            pass

    @drop_in
    class Model(WithReport, Host):
        pass

    assert "resampling : CrossBag" in Model.__doc__
    assert "None" not in Model.__doc__.partition("Parameters")[0]

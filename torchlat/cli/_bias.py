"""torchlat bias show, plot, fit and detrend."""

import itertools
from pathlib import Path

from torchlat import bias as biases
from torchlat._errors import InputError, about
from torchlat._files import atomic_write
from torchlat._shipped import shipped_bias
from torchlat.bias._detrend import maxima
from torchlat.bias._stored import StoredBias
from torchlat.cli._options import check_target
from torchlat.io import load_bias, save_bias
from torchlat.report._figures import bias_curves, bias_figure, surface_figure


def show(source: str) -> None:
    bias = _load(source)
    if isinstance(bias, biases.LocalBias):
        print(f"local, on the plaquette density after stout steps of {bias.rho:g}")
        for label, density, values in bias_curves("v", bias):
            print(f"{label}: down to {values.min():.2f} at p = {density[values.argmin()]:.2f}")
    elif isinstance(bias, biases.GridBiasND):
        for axis, (low, high, bins) in enumerate(bias.axes):
            print(f"CV[{axis}] from {low:.6g} to {high:.6g} in {bins} bins")
        print(f"V from {bias.values.min():.6g} to {bias.values.max():.6g}")
    else:
        _show_grid(bias)
    if bias.built_for:
        print(
            "built for",
            *(f"{key}={value}" for key, value in bias.built_for.items() if value is not None),
        )


def _show_grid(bias: biases.GridBias) -> None:
    cv, values, peaks = bias.grid.tolist(), bias.values.tolist(), maxima(bias).tolist()
    print(f"CV from {bias.cv_min:.6g} to {bias.cv_max:.6g} in {bias.bins} bins")
    print(f"{bias.interpolation} interpolation, walls of {bias.wall:g}")
    print(f"V from {min(values):.6g} to {max(values):.6g}")
    for left, right in itertools.pairwise(peaks):
        depth = (values[left] + values[right]) / 2 - min(values[left:right])
        print(f"barrier of {depth:.2f} between {cv[left]:.3f} and {cv[right]:.3f}")


def plot(source: str, target: str, force: bool) -> None:
    check_target(target, force)
    kind = Path(target).suffix.lower()[1:]
    if kind not in ("png", "pdf", "svg"):
        raise InputError(f"{target}: a plot must end in .png, .pdf or .svg")
    bias = _load(source)
    figure = (
        surface_figure(bias) if isinstance(bias, biases.GridBiasND) else bias_figure({"bias": bias})
    )
    with atomic_write(target) as file:
        figure.savefig(file, format=kind, dpi=150)


def fit(source: str, target: str | None, terms: int, force: bool) -> None:
    if target:
        check_target(target, force)
    bias = _load_grid(source)
    with about(source):
        fitted = biases.ParametricBias.fit(bias, terms)
    curve = fitted(bias.grid).detach()
    print(f"A = {fitted.a.item():.6g}")
    for i, (b, f) in enumerate(zip(fitted.b.tolist(), fitted.f.tolist(), strict=True), 1):
        print(f"B{i} = {b:.6g}, f{i} = {f:.6g}")
    print(f"rms residual = {(curve - bias.values).std():.3g}")
    if target:
        save_bias(target, bias.with_values(curve))


def detrend(source: str, target: str, method: str, force: bool) -> None:
    check_target(target, force)
    bias = _load_grid(source)
    with about(source):
        flattened = biases.detrend(bias, method.lower())
    save_bias(target, flattened)


def _load(source: str) -> StoredBias:
    path = Path(source)
    bias: StoredBias = load_bias(path if path.exists() else shipped_bias(source) or path)
    return bias


def _load_grid(source: str) -> biases.GridBias:
    bias = _load(source)
    if not isinstance(bias, biases.GridBias):
        raise InputError(f"{source}: only a bias on one number has sectors and a trend to fit")
    return bias

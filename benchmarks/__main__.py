"""Usage: python -m benchmarks [section ...]"""

import importlib.metadata
import os
import pathlib
import platform
import re
import sys

import jax
import psutil

from benchmarks import (
    DOCS,
    against_adam,
    compiling,
    coverage,
    cutest,
    expectations,
    factors,
    fast_paths,
    fits,
    guides,
    language_model,
    large_fits,
    least_squares,
    many_fits,
    noisy,
    one_pass,
    paper_method,
    pinns,
    population,
    response,
    scale,
    sweeps,
    textbook,
    training,
    verdicts,
)
from benchmarks.harness import table


def machine():
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    packages = "jax", "optax", "numpy", "scikit-learn", "glum", "pyfixest", "optimistix"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}. "
        f"Python {platform.python_version()}, {versions}."
    )


def intervals():
    return table(["intervals", "coverage"], [[n, f"{s:.1%}"] for n, s in coverage.study().items()])


SECTIONS = {
    section.__name__: section
    for section in (
        machine,
        population.population,
        noisy.noisy_standard,
        noisy.noisy_costs,
        compiling.filter_compiling,
        noisy.noisy_harsh,
        noisy.noisy_held_out,
        noisy.noisy_against_adam,
        noisy.noisy_sweeps,
        against_adam.large_standard,
        against_adam.large_held_out,
        expectations.promise,
        expectations.trials,
        expectations.stratified,
        guides.guides_tuned,
        guides.guides_unseen,
        response.linear_response,
        one_pass.comparison,
        one_pass.batch_sizes,
        training.training,
        language_model.transformer_training,
        language_model.transformer_compiling,
        intervals,
        fits.glms,
        factors.factors,
        factors.factor_growth,
        scale.first_calls,
        verdicts.verdicts,
        compiling.minimize_compiling,
        compiling.minimize_warm,
        fits.minimize,
        large_fits.large_fits,
        cutest.cutest_small,
        cutest.cutest_large,
        least_squares.nist,
        textbook.textbook,
        pinns.pinns_fixed,
        pinns.pinns_fresh,
        fits.bootstrap,
        paper_method.guard,
        paper_method.tuning,
        many_fits.many_fits_tuned,
        many_fits.many_fits_untuned,
        many_fits.many_fits_in_c,
        many_fits.many_fits_at_scale,
        sweeps.paper_sweep,
        sweeps.sweeps,
        sweeps.step,
        fast_paths.fast_paths,
        scale.loops,
        scale.memory,
        scale.crossover,
    )
}


def main(names):
    if unknown := set(names) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from: {', '.join(SECTIONS)}.")
    jax.config.update("jax_enable_x64", True)
    pages = [DOCS / "benchmarks.md", *(DOCS / "benchmarks").glob("*.md")]
    for name in names or SECTIONS:
        (page,) = [page for page in pages if f"<!-- {name} -->" in page.read_text("utf-8")]
        text = SECTIONS[name]()
        print(f"{name}\n{text}\n", flush=True)
        before, rest = page.read_text("utf-8").split(f"<!-- {name} -->")
        after = rest.split("<!-- end -->", 1)[1]
        page.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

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


SECTIONS = {
    section.__name__: section
    for section in (
        machine,
        population.population,
        noisy.noisy_limit,
        noisy.noisy_costs,
        compiling.filter_compiling,
        noisy.noisy_against_adam,
        noisy.noisy_sweeps,
        against_adam.large_held_out,
        expectations.promise,
        expectations.trials,
        guides.guides_unseen,
        response.linear_response,
        one_pass.comparison,
        training.training,
        language_model.transformer_training,
        fits.glms,
        factors.factors,
        scale.first_calls,
        verdicts.verdicts,
        compiling.minimize_compiling,
        compiling.minimize_warm,
        fits.minimize,
        large_fits.large_fits,
        cutest.cutest_small,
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
        scale.memory,
    )
}

# These judge the library's constants and shortcuts. They run only if named, and are on no page.
FOR_DEVELOPERS = {
    section.__name__: section
    for section in (
        against_adam.large_standard,
        cutest.cutest_large,
        expectations.stratified,
        fast_paths.fast_paths,
        guides.guides_tuned,
        scale.crossover,
    )
}


def main(names):
    known = SECTIONS | FOR_DEVELOPERS
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from: {', '.join(known)}.")
    jax.config.update("jax_enable_x64", True)
    pages = [DOCS / "benchmarks.md", *(DOCS / "benchmarks").glob("*.md")]
    for name in names or SECTIONS:
        text = known[name]()
        print(f"{name}\n{text}\n", flush=True)
        if name in FOR_DEVELOPERS:
            continue
        (page,) = [page for page in pages if f"<!-- {name} -->" in page.read_text("utf-8")]
        before, rest = page.read_text("utf-8").split(f"<!-- {name} -->")
        after = rest.split("<!-- end -->", 1)[1]
        page.write_text(f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

"""The README's picture: twenty modes, with and without tempering, for the same number of moves."""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxtemper as jt

FILE = Path(__file__).parent.parent / "docs" / "images" / "tempering.png"


def main() -> None:
    system = jt.systems.gaussian_mixture()
    problem = (0, system.potential, system.initial_position)
    size = {"num_chains": 32, "num_samples": 1000, "reference": None}
    tempered = jt.sample(*problem, beta_min=system.beta_min, **size)
    rungs = len(tempered.betas)
    plain = jt.sample(
        *problem, betas=[1.0], num_warmup=rungs * tempered.num_warmup, thin=rungs, **size
    )
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.8), sharey=True, layout="constrained")
    centres, exact = system.potential.keywords["centres"], system.exact(1.0)
    for ax, result, title in zip(axes, (plain, tempered), ("Without", "With"), strict=True):
        ax.scatter(*centres.T, s=330, facecolors="none", edgecolors="0.6", label="the 20 modes")
        draws = result.draws()[:, ::8].reshape(-1, 2)
        ax.plot(*draws.T, ".", markersize=2, markeredgewidth=0, alpha=0.6, label="draws")
        mean = result.expectation(system.observable)
        ax.set_title(f"{title} tempering\nmean of x[0]: {mean} (exact {exact:.2f})", fontsize=11)
        ax.set(xlabel="x[0]", xlim=(-0.7, 10.7), ylim=(-0.7, 10.7))
    axes[0].set_ylabel("x[1]")
    legend = figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    legend.legend_handles[0].set_sizes([100])
    legend.legend_handles[1].set_markersize(8)
    figure.savefig(FILE, dpi=105)


if __name__ == "__main__":
    main()

import optimizer
from splitplan.reports import sweep_plots


def test_a_plot_relative_to_1_is_drawn_where_the_value_is_written_as_a_float(tmp_path, monkeypatch):
    (tmp_path / "e.yaml").write_text(
        "vary: {users.tasks: [0.5, 1.0]}\nplots: [{file: p, y: cost, relative_to: {users.tasks: 1}}]"
    )
    rows = [{"users.tasks": tasks, "solver": "li-gd-plus", "seed": 0, "cost": 4 * tasks} for tasks in (0.5, 1.0)]
    figures = []
    monkeypatch.setattr(sweep_plots, "save", lambda figure, path: figures.append(figure))
    sweep_plots.draw_plots(optimizer.load_experiment(tmp_path / "e.yaml"), rows, tmp_path)
    assert figures[0].axes[0].lines[0].get_xydata().tolist() == [[0.5, 2], [1, 1]]

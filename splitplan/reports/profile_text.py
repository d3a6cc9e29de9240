"""A profile in words and tables."""

from splitcore.engines import on_a_server
from splitcore.profile import UNTRAINED, Cut, Encoding, Layer, Profile
from splitplan.reports.grid import Grid, figure


def layer_grid(profile: Profile) -> Grid:
    """A row for each layer, with the cut that follows it."""
    cuts = {cut.name: cut for cut in profile.cuts}
    headers = ["Layer", "Output", "MACs", "FLOPs", "Bytes", "Cut sends"]
    headers += ["ms", "IQR"] * bool(profile.timing) + [metric(profile)] * (profile.accuracy is not None)

    def row(layer: Layer | None, cut: Cut | None) -> list[str]:
        cells = {"Layer": cut.name if cut else "", "Cut sends": f"{cut.upload_bytes:,}" if cut else ""}
        if layer:
            cells |= {"Layer": layer.name, "Output": "x".join(map(str, layer.output_shape))}
            cells |= {"MACs": f"{layer.macs:,}", "FLOPs": f"{layer.flops:,}", "Bytes": f"{layer.output_bytes:,}"}
            cells |= {"ms": f"{layer.time_ms or 0:.3f}", "IQR": f"{layer.time_iqr_ms or 0:.3f}"}
        if cut and cut.accuracy is not None:
            cells[metric(profile)] = f"{cut.accuracy:.1%}"
        return [cells.get(header, "") for header in headers]

    first = cuts.pop(profile.cuts[0].name)
    rows = [row(None, first), *(row(layer, cuts.pop(layer.name, None)) for layer in profile.layers)]
    return Grid(headers, rows + [row(None, cut) for cut in cuts.values()], text_columns=2)


def cut_grid(profile: Profile) -> Grid:
    """For a profile with no layers."""
    rows = [[cut.name, f"{cut.upload_bytes:,}", f"{cut.device_time_ms or 0:.3f}"] for cut in profile.cuts]
    return Grid(["Cut", "Sends", "Head ms"], rows)


def encoding_grid(profile: Profile) -> Grid:
    """A row for each of a cut's other encodings."""
    has_video = any(encoding.key_frame_share for cut in profile.cuts for encoding in cut.encodings)
    rows = [
        [
            cut.name,
            encoding.name,
            f"{encoding.upload_bytes:,.0f}",
            figure(encoding.upload_bytes_p95, ",.0f"),
            *[_key_frames(encoding)] * has_video,
            figure(encoding.encode_ms, ".3f"),
            figure(encoding.decode_ms, ".3f"),
            "lossless" if encoding.lossless else figure(encoding.accuracy, ".2%"),
        ]
        for cut in profile.cuts
        for encoding in cut.encodings
    ]
    sizes = ["Bytes", "p95", *["Key frames"] * has_video]
    return Grid(["Cut", "Encoding", *sizes, "Encode ms", "Decode ms", metric(profile)], rows, text_columns=2)


def _key_frames(encoding: Encoding) -> str:
    return f"{encoding.key_frame_share:.1%} of {encoding.key_frame_bytes:,.0f}" if encoding.key_frame_share else ""


def skipping_grid(profile: Profile) -> Grid:
    """A row for each threshold, and for each encoding that was measured behind its gate."""
    rows = []
    for each in profile.skipping:
        threshold, skipped = f"{each.threshold:g}", f"{each.skipped_share:.1%}"
        rows.append([threshold, "none", skipped, "", f"{each.accuracy:.2%}"])
        rows += [
            [threshold, f"{cut} as {x.name}", skipped, f"{x.upload_bytes:,.0f}", figure(x.accuracy, ".2%")]
            for cut, encodings in each.encodings.items()
            for x in encodings
        ]
    return Grid(["--skip-unchanged", "Encoding", "Skipped", "Bytes of the rest", metric(profile)], rows, text_columns=2)


def leakage_grid(profile: Profile) -> Grid:
    """A row for each split option whose leakage was measured, and then one for a guess."""
    measured = [
        (cut.name, codec.name if codec else profile.encoding, (codec or cut).leakage)
        for cut in profile.cuts[:-1]
        for codec in (None, *cut.encodings)
    ]
    measured.append(("nothing: the mean picture", "", profile.attack.mean_picture if profile.attack else None))
    rows = [[cut, name, f"{x.ssim:.3f}", figure(x.psnr_db, ".1f")] for cut, name, x in measured if x]
    return Grid(["Rebuilt from", "Encoding", "SSIM", "PSNR dB"], rows, text_columns=2)


def batch_grid(profile: Profile) -> Grid:
    """A row for each cut whose tail was timed in batches."""
    timed = {cut.name: cut.batches for cut in profile.cuts if cut.batches}
    sizes, rows = sorted({size for batches in timed.values() for size in batches.sizes}), []
    for name, batches in timed.items():
        times_ms = dict(zip(batches.sizes, batches.time_ms, strict=True))
        most_hz = 1e3 / (min(time_ms / size for size, time_ms in times_ms.items()) + batches.handling_ms)
        cells = [figure(times_ms.get(size)) for size in sizes]
        rows.append([name, *cells, figure(batches.handling_ms), figure(most_hz)])
    return Grid(["Tail's ms at", *(f"Batch of {size}" for size in sizes), "Handling one", "Most a second"], rows)


def metric(profile: Profile) -> str:
    return profile.accuracy_metric[:1].upper() + profile.accuracy_metric[1:]


def profile_lines(profile: Profile) -> list[str]:
    counts = {"MACs": profile.macs, "FLOPs": profile.cuts[-1].device_flops, "parameters": profile.parameters}
    totals = ", ".join(f"{count:,} {unit}" for unit, count in counts.items() if count is not None)
    first = f"{profile.model}: {totals}, {len(profile.cuts)} cuts, tensors sent as {profile.encoding}"
    return [first, *(f"{label}: {text}" for label, text in profile_facts(profile).items())]


def profile_facts(profile: Profile) -> dict[str, str]:
    """How it was measured, by label."""
    facts = {}
    if profile.input:
        shapes = ", ".join("x".join(map(str, shape)) for shape in profile.input.shapes)
        facts["Input"] = f"{shapes}, {profile.input.source}"
    if profile.weights == UNTRAINED:
        facts["Weights"] = "untrained (seeded). FLOPs and sizes do not depend on that"
    elif profile.weights:
        facts["Weights"] = profile.weights
    if profile.returns:
        facts["Returns"] = f"{profile.returns}, in {profile.result_bytes:,} bytes"
    if (timing := profile.timing) and (host := profile.host):
        share = timing.layer_sum_ms / timing.model_ms
        layers = f"; the layers sum to {figure(timing.layer_sum_ms)} ms, {share:.0%} of that"
        facts["Time"] = (
            f"{figure(timing.model_ms)} ms whole (IQR {figure(timing.model_iqr_ms)}){layers * bool(profile.layers)}. "
            f"{host.processor}, {host.device}, {host.threads or 'all'} threads"
        )
        if host.engine:
            facts["Server"] = f"{figure(1e3 * on_a_server(profile).head_times_s()[-1])} ms alone, with {host.engine}"
    if crosscheck := profile.fvcore:
        total, explanation = crosscheck.total, crosscheck.explanation
        facts["fvcore"] = explanation.removeprefix("fvcore ") if total is None else f"{total:,}; {explanation}"
    if profile.accuracy_metric != "top-1":
        facts["Quality"] = (
            f"{profile.accuracy_metric} against the unsplit model, on {profile.accuracy_images or 0:,} inputs"
        )
    elif profile.accuracy is not None:
        facts["Top-1, unsplit"] = f"{profile.accuracy:.1%} on {profile.accuracy_images:,} images"
    if attack := profile.attack:
        facts["Leakage"] = (
            f"on {attack.test_pictures:,} pictures, by decoders that learned from {attack.training_pictures:,} others "
            f"for up to {attack.minutes:g} min each"
        )
    if profile.uncounted_ops:
        facts["Not counted"] = ", ".join(profile.uncounted_ops)
    if profile.data_dependent_branch:
        facts["Branch"] = f"counted along the example's branch at {profile.data_dependent_branch}"
    return facts

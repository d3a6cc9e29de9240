"""From a traced model to a bundle, whose ONNX files share one file of weights."""

import hashlib
import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import count
from pathlib import Path
from typing import Any

import onnx
import safetensors.torch
import torch
from onnx import external_data_helper, numpy_helper
from onnxscript import ir
from torch import fx, nn

from profiler.calls.example import Example, dtype_name, tensors_in
from profiler.calls.results import difference
from profiler.codec_registry import rate_factor_of
from profiler.encodings.codecs import Codec
from profiler.encodings.packing import packing_file
from profiler.graph import branches
from profiler.graph.network import crossing_nodes, describe_cut, find_head
from profiler.halves import payloads
from profiler.halves.export import check_can_write_onnx
from profiler.halves.exportable import FileHead, plain_result
from profiler.halves.file_formats import HalfFile, staging
from profiler.halves.onnx_batching import allow_batches
from profiler.halves.splitter import Splitter
from profiler.inputs.pictures import Framing, default_framing
from profiler.loading.preprocessing import without_library
from splitcore.errors import InputError
from splitcore.profile import MINIMUM_CUT, Cut, Profile
from splitcore.progress import Progress, silent
from splitcore.split_option import OptionLimits, SplitOption, how_to_measure, listed_option
from splitplan.runtime import bundle_format
from splitplan.runtime.bundle import Bundle, arrays_in, is_bundle
from splitplan.runtime.bundle_format import (
    WEIGHTS,
    ArrayType,
    BundleCut,
    BundleEncoding,
    BundleTail,
    Manifest,
    OnnxStage,
)
from splitplan.runtime.candidates import pareto_options, shared_server_options
from splitplan.runtime.torch_halves import TorchBackend
from splitplan.runtime.video_halves import PIXELS

_INLINE_BYTES = 1024  # smaller tensors, such as shapes, stay where onnxruntime's shape inference can read them
_ALIGNMENT_BYTES = 4096  # so that they can be mapped into memory


def write_bundle(
    splitter: Splitter,
    folder: str | Path,
    *,
    name: str = "model",
    profile: Profile | None = None,
    max_accuracy_drop: float = 0.05,
    cuts: Sequence[str] = (),
    tail: bool = True,
    framing: Framing | None = None,
    weights: str | None = None,
    progress: Progress = silent,
    classes: Sequence[str] = (),
    keep_input_private: bool = False,
    max_leakage: float | None = None,
) -> Bundle:
    """Write the heads that are worth using as ONNX, with the weights once. Each file is run and checked first.

    Args:
        splitter: The model, with any bottlenecks.
        folder: New, empty, or a bundle, which is replaced.
        name: What to call the model.
        profile: The model's profile, for the encodings that it lists.
        max_accuracy_drop: Leaves out the encodings that lose more than this.
        cuts: Further cuts to include, in the splitter's own encoding.
        tail: False leaves out the layers after the last cut that sends. The device then cannot finish alone.
        framing: How a photo is resized and cropped; by default, as by the `Subject` that made the splitter. If the
            bundle cannot do that as the model's library does, it takes prepared arrays and refuses photos.
        weights: Where the weights came from, for the record; by default, as that `Subject` says.
        progress: As for `profiler.profile`.
        classes: The names of the model's classes, as in `Subject.classes`, by which `run` matches folders.
        keep_input_private: A `max_leakage` of 0.5, and no input is sent in any encoding.
        max_leakage: Leaves out the split options for which `profile` has a higher SSIM, or none. Every client of
            the bundle is then under this limit.

    Returns:
        The bundle.

    Raises:
        InputError: The model branches on its data, keeps a cache, or has an op that ONNX lacks; or no cut is
            within the limit on leakage.
    """
    check_can_write_onnx()
    _check_can_bundle(splitter, folder := Path(folder))
    image, weights = _image_keys(splitter, framing), weights or splitter.weights
    backend = TorchBackend(splitter, profile)
    listed = backend.profile()
    drop = max_accuracy_drop if listed.accuracy is not None else None
    limits = OptionLimits(drop, keep_input_private, max_leakage=max_leakage)
    named = []
    if (most := limits.most_leakage) is not None:
        listed = Profile.parse(dict(listed) | {"max_leakage": most})
        cuts = [backend.listed_as(cut) for cut in cuts]
        named = [limits.check_named_cut(listed, cut, backend.halves(cut, None).encoding) for cut in cuts]
        if not any(option.encoding for option in (*named, *limits.allowed(listed))):
            cause = f"no split option of {name} within the limits is known to have a leakage of at most {most:g}"
            raise InputError(f"{cause}. {how_to_measure()}, and pass that profile as --profile")
    limits.warn_of_barred_cuts(listed)
    chosen = _chosen(splitter, listed, limits, cuts, named)
    with staging(folder, _files_of(folder), last=bundle_format.MANIFEST) as scratch, torch.no_grad():
        writer = _Writer(splitter, scratch, listed, tail)
        for done, cut in enumerate(chosen):
            progress("Exporting, cuts", done, len(chosen))
            writer.add(cut, is_last=cut is chosen[-1])
        timeless: dict[str, Any] = dict.fromkeys(("timing", "host", "origin")) | {"layers": [], "flows": []}
        listed.model_copy(update=timeless | {"model": name, "cuts": chosen}).save(scratch / bundle_format.PROFILE)
        facts = {"model": name, "weights": weights, "fingerprint": backend.fingerprint, "settings": backend.settings}
        writer.close(facts | {"has_tail": tail, "classes": list(classes), "image": image})
        _check(Bundle(scratch), splitter, writer.results())
    return Bundle(folder)


def _check_can_bundle(splitter: Splitter, folder: Path) -> None:
    captured, example = splitter.network.captured, splitter.example
    if captured.branch:
        raise InputError(
            f"a bundle cannot hold the model's own code, which it needs: {branches.advice(captured.branch)}"
        )
    if captured.cache or captured.cache_leaves:
        raise InputError("a bundle keeps no cache; run this model with torch, or turn its cache off")
    if len(example.tensors) != sum(isinstance(x, torch.Tensor) for x in (*example.args, *example.kwargs.values())):
        raise InputError("a bundle takes each input as an array of its own, not inside a list or a dict")
    if any(tensor.is_complex() for tensor in (*example.tensors, *tensors_in(splitter.expected))):
        raise InputError("ONNX has no complex inputs or outputs; wrap the model with torch.view_as_real")
    if folder.exists() and not is_bundle(folder) and (not folder.is_dir() or any(folder.glob("[!.]*"))):
        raise InputError(f"{folder} exists and is no bundle; name a new or an empty folder")


def _image_keys(splitter: Splitter, framing: Framing | None) -> dict[str, Any] | None:
    if (image := splitter.network.image) is None:
        return None
    shape = splitter.example.tensors[0].shape[1:]
    ours = without_library(framing or splitter.framing or default_framing(shape), shape)
    return asdict(image) | {"framing": {key: getattr(ours, key) for key in bundle_format.Crop.model_fields}}


def _chosen(
    splitter: Splitter, profile: Profile, limits: OptionLimits, asked: Sequence[str], named: Sequence[SplitOption]
) -> list[Cut]:
    """Each head holds the one before it, so that the stages form a chain. Those asked for go first.

    The `named` options stay in the profile, so that a client finds their leakage there.
    """
    network = splitter.network

    def can_cross(cut: Cut) -> bool:
        parts = [network.part(node) for node in crossing_nodes(network, find_head(network, cut.name))]
        return all(part.static and not part.dtype.is_complex for part in parts)

    usable = profile.model_copy(update={"cuts": list(filter(can_cross, profile.cuts))})
    useful = pareto_options(usable, limits, by_accuracy=True)
    if any(cut.batches for cut in usable.cuts):
        useful += [option for option in shared_server_options(usable, limits) if option not in useful]
    useful += [option for option in dict.fromkeys(named) if option not in useful]
    listed = {cut.name: cut for cut in profile.cuts}
    wanted = [listed.get(name) or describe_cut(network, name, find_head(network, name)) for name in asked]
    kept: dict[frozenset[str], Cut] = {}
    for cut in [
        *wanted,
        *sorted((listed[option.cut] for option in useful), key=lambda cut: cut.name.startswith(MINIMUM_CUT)),
    ]:
        head = find_head(network, cut.name)
        if can_cross(cut) and all(head <= other or other <= head for other in kept):
            codecs = [option.codec for option in useful if option.cut == cut.name and option.codec]
            untimed = [codec.model_copy(update=dict.fromkeys(("encode_ms", "decode_ms"))) for codec in codecs]
            changes = dict.fromkeys(("device_time_ms", "encode_ms", "decode_ms", "batches")) | {"encodings": untimed}
            kept.setdefault(head, cut.model_copy(update=changes))
        elif cut.name in asked:
            raise InputError(
                f"a bundle cannot have the cut {cut.name!r}: each head must hold the one before, "
                "and what crosses must be real and of one size"
            )
    return [kept[head] for head in sorted(kept, key=len)]


class _Writer:
    """Follows both of the splitter's trial inputs from cut to cut, to check each file on them."""

    def __init__(self, splitter: Splitter, folder: Path, profile: Profile, with_tail: bool) -> None:
        self._with_tail = with_tail
        self._splitter, self._network, self._folder, self._profile = splitter, splitter.network, folder, profile
        captured = self._network.captured
        self._trials = [dict(zip(captured.inputs, given.tensors, strict=True)) for given, _ in splitter.trials]
        self._by_files = [dict(trial) for trial in self._trials]  # the same, as the files compute them
        self._results = [node for node in captured.outputs if isinstance(node, fx.Node)]
        self._held, self._files = list(captured.inputs), list[str]()
        self._stages, self._places = list[OnnxStage](), list[BundleCut]()
        self._tails, self._batching = list[BundleTail](), list[str]()

    def add(self, cut: Cut, is_last: bool) -> None:
        network = self._network
        crossing = crossing_nodes(network, find_head(network, cut.name))
        new = [node for node in dict.fromkeys(self._results if is_last else crossing) if node not in self._held]
        if new and (self._with_tail or not is_last):
            file, results = self._export("stage", network.module(self._held, new), self._held_values())
            if allow_batches((model := ir.load(self._folder / file)).graph):
                ir.save(model, self._folder / file)
                self._batching.append(file)
            for values in self._by_files:
                values |= dict(zip(new, self._last.run([values[node] for node in self._held]), strict=True))
            self._stages.append(OnnxStage(file=file, takes=_names(self._held), gives=_names(new)))
            self._trials = [old | dict(zip(new, x, strict=True)) for old, x in zip(self._trials, results, strict=True)]
        self._held = crossing
        profile = self._profile
        names = [] if is_last else [self._splitter.encoding, profile.encoding, *(each.name for each in cut.encodings)]
        names += [PIXELS] * any(map(rate_factor_of, names))  # which is all that video needs
        if profile.max_leakage is not None:
            names = [
                x for x in names if not any(OptionLimits().broken_by(profile, listed_option(profile, cut.name, x)))
            ]
        codings = [coding for name in dict.fromkeys(names) if (coding := self._coding(cut, name))]
        self._places.append(BundleCut(name=cut.name, stages=len(self._stages), sends=_names(crossing), codings=codings))

    def _coding(self, cut: Cut, name: str) -> BundleEncoding | None:
        plain = [self._network.codec(node, "float32") for node in self._held]
        if not (cut_codec := self._splitter.codec_table.if_applicable(cut.name, name, plain)):
            return None
        coding = BundleEncoding(encoding=cut_codec.name)
        parts = [part for codec in cut_codec.codecs for part in codec.parts]
        tail = BundleTail(
            cut=cut.name,
            encoding=cut_codec.name,
            parts=[ArrayType(shape=part.shape, dtype=dtype_name(part.dtype)) for part in parts],
            most_bytes=sum(part.size_bytes for part in payloads.wire_parts(cut_codec.packing, parts)),
        )
        self._tails.append(tail)
        if any(codec.parts != [codec.tensor] for codec in cut_codec.codecs):
            coding.encoder, sent = self._export("encoder", FileHead(_Identity(), cut_codec.codecs), self._held_values())
            if self._with_tail:
                tail.decoder = self._export("decoder", _Decoder(cut_codec.codecs), sent)[0]
        if cut_codec.packing:
            coding.packing = f"packing-{len(list(self._folder.glob('packing-*')))}.safetensors"
            (self._folder / coding.packing).write_bytes(packing_file(cut_codec.packing))
        return coding

    def results(self) -> list[list[torch.Tensor]]:
        """For each trial, by the files that have been checked. Near ties may make them differ from torch's."""
        return [[values[node] for node in self._results] for values in self._by_files if self._with_tail]

    def _held_values(self) -> list[Any]:
        return [[trial[node] for node in self._held] for trial in self._trials]

    def _export(self, role: str, module: nn.Module, trials: Sequence[Sequence[torch.Tensor]]) -> tuple[str, list[Any]]:
        self._files.append(file := f"{role}-{len(self._files)}.onnx")
        givens = [Example(tuple(tensors), {}) for tensors in trials]
        names = [
            [f"{side}_{index}" for index in range(len(x))]
            for side, x in (("in", trials[0]), ("out", givens[0].run(module)))
        ]
        self._last = written = HalfFile(role, module, givens[0], [], self._folder / file, names)
        dtypes = self._network.dtypes | ({torch.float16} if role == "encoder" else set())
        return file, [written.check(given, dtypes, rounded=role == "encoder") for given in givens]

    def close(self, facts: dict[str, Any]) -> None:
        _share_weights(self._folder, self._files)
        captured = self._network.captured
        example = {node.name: self._trials[0][node].contiguous().clone() for node in captured.inputs}
        (self._folder / bundle_format.EXAMPLE).write_bytes(safetensors.torch.save(example))
        places = count()
        leaves = ({bundle_format.TENSOR: next(places)} if isinstance(x, fx.Node) else x for x in captured.outputs)
        try:
            layout = json.loads(json.dumps(plain_result(captured.out_spec, leaves)))
        except TypeError as error:
            raise InputError(f"a bundle's result holds only arrays, numbers and text: {error}") from None
        facts |= {"inputs": self._inputs(), "outputs": [self._output(node) for node in self._results], "layout": layout}
        checksums = {file.name: bundle_format.checksum(file) for file in sorted(self._folder.iterdir())}
        facts |= {"keeps_special_values": True, "tails": self._tails, "batching": self._batching}
        whole = facts | {"stages": self._stages, "cuts": self._places, "checksums": checksums}
        Manifest.parse(whole).save(self._folder / bundle_format.MANIFEST)

    def _inputs(self) -> list[bundle_format.BundleInput]:
        example = self._splitter.example
        named = [(name, False) for name in self._splitter.input_names[: len(tensors_in(example.args))]]
        named += [(name, True) for name, value in example.kwargs.items() if isinstance(value, torch.Tensor)]
        return [
            bundle_format.BundleInput(
                tensor=node.name, name=name, by_keyword=by_keyword, shape=x.shape, dtype=dtype_name(x.dtype)
            )
            for node, x, (name, by_keyword) in zip(self._network.captured.inputs, example.tensors, named, strict=True)
        ]

    def _output(self, node: fx.Node) -> bundle_format.BundleOutput:
        shape, dtype, static = self._network.part(node)
        return bundle_format.BundleOutput(
            tensor=node.name, shape=shape if static else (None,) * len(shape), dtype=dtype_name(dtype)
        )


def _share_weights(folder: Path, files: Iterable[str]) -> None:
    offsets: dict[bytes, int] = {}
    with (folder / WEIGHTS).open("wb") as weights:
        for file in files:
            model = onnx.load(folder / file)
            for tensor in model.graph.initializer:
                if len(data := numpy_helper.to_array(tensor).tobytes()) < _INLINE_BYTES or not tensor.raw_data:
                    continue
                if (mark := hashlib.sha256(data).digest()) not in offsets:
                    weights.write(bytes(-weights.tell() % _ALIGNMENT_BYTES))
                    offsets[mark] = weights.tell()
                    weights.write(data)
                external_data_helper.set_external_data(tensor, WEIGHTS, offsets[mark], len(data))
                tensor.ClearField("raw_data")
            for node in model.graph.node:  # the exporter's stack traces, with the paths of this machine
                del node.metadata_props[:]
            (folder / file).write_bytes(model.SerializeToString())


class _Identity(nn.Module):
    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tensors


class _Decoder(nn.Module):
    def __init__(self, codecs: Sequence[Codec]) -> None:
        super().__init__()
        self.codecs = codecs

    def forward(self, *parts: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(payloads.decode(self.codecs, parts))


def _names(nodes: Sequence[fx.Node]) -> list[str]:
    return [node.name for node in nodes]


def _check(bundle: Bundle, splitter: Splitter, results: Sequence[Sequence[torch.Tensor]]) -> None:
    """The files, now that they share their weights, as a device will run them."""
    device = bundle.device
    for place in bundle.manifest.cuts[:-1]:
        for coding in place.codings:
            device.halves(place.name, coding.encoding).head(*device.example())
    for (given, expected), by_files in zip(splitter.trials, results, strict=False):
        halves = device.halves(bundle.manifest.cuts[-1].name, None)
        result = halves.finish(halves.head(*device.call_with(x.numpy(force=True) for x in given.tensors)))
        found = [torch.tensor(array) for array in arrays_in(result).values()]
        dtypes = splitter.network.dtypes
        if fault := difference(found, by_files, dtypes) and difference(found, expected, dtypes):
            raise InputError(f"the bundle does not give the model's output: {fault}")


def _files_of(folder: Path) -> set[str]:
    """Of the bundle that is there. No others are removed."""
    with suppress(InputError):
        return set(Manifest.load(folder / bundle_format.MANIFEST).checksums)
    return set()

"""What each ATen op costs. A formula takes the op's result and its arguments.

MACs are the multiply-accumulates of convolutions, matrix products, attention and recurrent cells, without bias
and with the taps that fall on padding. FLOPs are 2 x MACs plus all other arithmetic, at the rates below.
"""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, broadcast_shapes

Formula = Callable[..., int]

_SOFTMAX_FLOPS = 5  # maximum, subtract, exponential, sum, divide
_NORMALISE_FLOPS = 5  # mean, variance (2), then one scale and one shift
_OVERLAP_FLOPS = 12  # two boxes' intersection over union
_DISTANCE_FLOPS = 3  # subtract, raise, add


RANDOM = ("rand", "normal", "uniform", "bernoulli", "multinomial")  # how such ops' names begin

# The argument of which these ops read only the shape or dtype.
SHAPE_ARGUMENT = {
    **dict.fromkeys(["zeros_like", "ones_like", "full_like", "empty_like", "rand_like", "randn_like"], 0),
    **dict.fromkeys(["new_zeros", "new_ones", "new_full", "new_empty", "new_tensor"], 0),
    **dict.fromkeys(["expand_as", "view_as", "reshape_as", "type_as"], 1),
}


def op_name(target: Any) -> str:
    """`conv2d` for aten.conv2d.default. Other libraries' ops keep their namespace, so that no formula mistakes them."""
    name = getattr(target, "__name__", str(target)).partition(".")[0]
    namespace = getattr(target, "namespace", "aten")
    return name if namespace in ("aten", "higher_order") else f"{namespace}::{name}"


def _table(entries: dict[str, Formula]) -> dict[str, Formula]:
    return {name: formula for names, formula in entries.items() for name in names.split()}


def _first(result: Any) -> Tensor:
    return result if isinstance(result, Tensor) else result[0]


def _rows(tensor: Tensor) -> int:
    return math.prod(tensor.shape[:-1])


def _convolution(out: Tensor, x: Tensor, weight: Tensor, *rest: Any, transposed: bool = False) -> int:
    """Each output sums one filter's taps; transposed, each input is spread over them."""
    return (x if transposed else out).numel() * math.prod(weight.shape[1:])


def _scores(out: Any, query: Tensor, key: Tensor, *_: Any) -> int:
    return _rows(_first(out)) * key.shape[-2]


def _recurrent_weights(arguments: tuple[Any, ...]) -> list[Tensor]:
    """The matrices of all layers and directions. They are the last list among the arguments."""
    return [
        weight for weight in [each for each in arguments if isinstance(each, list | tuple)][-1] if weight.dim() == 2
    ]


def _window(dimensions: int) -> Formula:
    def formula(out: Any, x: Tensor, kernel: Any, *_: Any) -> int:
        sides = [kernel] if isinstance(kernel, int) else list(kernel)
        return _first(out).numel() * math.prod(sides * (dimensions // len(sides)))

    return formula


def _per_input(flops: int) -> Formula:
    return lambda out, x, *_: flops * x.numel()


def _per_output(flops: int) -> Formula:
    return lambda out, *_: flops * _first(out).numel()


def _fft(signal: Tensor, dims: list[int], flops: float) -> int:
    """The usual convention: 5 N log2 N for a complex transform of N points, and half of that for a real one."""
    return round(flops * signal.numel() * math.log2(max(math.prod(signal.shape[dim] for dim in dims), 1)))


def _grouped_product(out: Tensor, left: Tensor, right: Tensor, *_: Any) -> int:
    """Each row meets one expert's matrix. With two matrices, the groups divide the inner dimension."""
    return left.numel() * right.shape[-1] // (len(left) if (left.dim(), right.dim()) == (3, 2) else 1)


def _roi_align(out: Any, x: Tensor, boxes: Tensor, scale: float, height: int, width: int, *rest: Any) -> int:
    """Bilinear samples for each output. Where their number adapts to the box, it is taken as 2 x 2."""
    return _first(out).numel() * 2 * 4 * (rest[0] if rest[0] > 0 else 2) ** 2


def _sorting(out: Any, x: Tensor, *_: Any) -> int:
    return _searches(x.numel(), max((*x.shape, 1)))


def _searches(count: int, among: int) -> int:
    return count * math.ceil(math.log2(max(among, 2)))


def _filtered(taps: int) -> Formula:
    """An antialiased resize, in two passes. Its filter grows with the scale, so the larger picture sets the work."""
    return lambda out, x, *_: 2 * 2 * taps * max(out.numel(), x.numel())


def _of_matrix(flops: Callable[[Any, int, int], float]) -> Formula:
    """`flops` takes the result, and the longer and the shorter side of the first argument."""

    def formula(out: Any, matrix: Tensor, *_: Any) -> int:
        return round(math.prod(matrix.shape[:-2]) * flops(out, max(matrix.shape[-2:]), min(matrix.shape[-2:])))

    return formula


def _substitutions(passes: int) -> Formula:
    """Through a triangle of side n, each value of the solution takes n FLOPs."""
    return lambda out, triangle, *_: passes * out.numel() * triangle.shape[-1]


def _svd(m: int, n: int, with_vectors: bool) -> float:
    return min(14 * m * n**2 + 8 * n**3, 6 * m * n**2 + 20 * n**3) if with_vectors else 4 * m * n**2 - 4 * n**3 / 3


_lu = _of_matrix(lambda out, m, n: m * n**2 - n**3 / 3)
_householder = _of_matrix(lambda out, m, n: 2 * m * n**2 - 2 * n**3 / 3)

MACS = _table(
    {
        "conv1d conv2d conv3d": _convolution,
        "conv_transpose1d conv_transpose2d conv_transpose3d": lambda *each: _convolution(*each, transposed=True),
        "convolution _convolution": lambda *each: _convolution(*each, transposed=each[7]),
        "torchvision::deform_conv2d": _convolution,
        "_grouped_mm _scaled_grouped_mm transformers::grouped_mm_fallback": _grouped_product,
        "conv_tbc": lambda out, x, weight, *_: out.numel() * _rows(weight),
        "linear matmul linalg_matmul mm bmm mv dot vdot _int_mm _scaled_mm": (
            lambda out, left, *_: out.numel() * left.shape[-1]
        ),
        "addmm baddbmm addmv _addmm_activation": lambda out, bias, left, *_: out.numel() * left.shape[-1],
        "addbmm": lambda out, bias, left, *_: out.numel() * left.shape[-1] * len(left),
        "outer ger addr kron": _per_output(1),
        "_euclidean_dist": lambda out, left, right: out.numel() * left.shape[-1],
        "linalg_vecdot": lambda out, left, right: math.prod(broadcast_shapes(left.shape, right.shape)),
        "bilinear": lambda out, left, right, weight, *_: _rows(out) * weight.numel(),
        "scaled_dot_product_attention _scaled_dot_product_flash_attention_for_cpu _scaled_dot_product_flash_attention "
        "_scaled_dot_product_efficient_attention _scaled_dot_product_cudnn_attention flex_attention": (
            lambda out, query, key, value, *_: _scores(out, query, key) * (query.shape[-1] + value.shape[-1])
        ),
        "_native_multi_head_attention": lambda out, query, key, value, width, *_: (
            2 * width * (width * (_rows(query) + _rows(key)) + _rows(query) * key.shape[-2])
        ),
        "_transformer_encoder_layer_fwd": lambda out, x, width, *rest: (
            _rows(x) * 2 * (2 * width**2 + x.shape[-2] * width + rest[12].numel())
        ),
        "lstm gru rnn_tanh rnn_relu": lambda out, x, *rest: _rows(x) * sum(map(Tensor.numel, _recurrent_weights(rest))),
        "mkldnn_rnn_layer": lambda out, x, input_weight, state_weight, *_: (
            _rows(x) * (input_weight.numel() + state_weight.numel())
        ),
    }
)

POOLING = _table(
    {
        "max_pool1d avg_pool1d max_pool1d_with_indices": _window(1),
        "max_pool2d avg_pool2d max_pool2d_with_indices fractional_max_pool2d": _window(2),
        "max_pool3d avg_pool3d max_pool3d_with_indices fractional_max_pool3d": _window(3),
        "adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d "
        "adaptive_max_pool1d adaptive_max_pool2d adaptive_max_pool3d": _per_input(1),
    }
)

# Factorisations and solves: the textbook's leading terms, for each matrix of a batch.
_LINEAR_ALGEBRA: dict[str, Formula] = {
    "linalg_lu linalg_lu_factor_ex _linalg_det _linalg_slogdet": _lu,
    "linalg_inv_ex": _of_matrix(lambda out, m, n: 2 * n**3),
    "linalg_cholesky_ex cholesky linalg_ldl_factor_ex": _of_matrix(lambda out, m, n: n**3 / 3),
    "cholesky_inverse": _of_matrix(lambda out, m, n: 2 * n**3 / 3),
    "linalg_solve_triangular": _substitutions(1),
    "linalg_lu_solve linalg_ldl_solve": _substitutions(2),
    "triangular_solve": lambda out, right, triangle, *_: _substitutions(1)(out[0], triangle),
    "cholesky_solve": lambda out, right, triangle, *_: _substitutions(2)(out, triangle),
    "_linalg_solve_ex": lambda out, matrix, *_: _lu(out, matrix) + _substitutions(2)(out[0], matrix),
    "geqrf linalg_householder_product": _householder,
    "linalg_qr": lambda out, matrix, *_: _householder(out, matrix) * (2 if out[0].numel() else 1),  # Q takes as much
    "linalg_lstsq": lambda out, matrix, *_: _householder(out, matrix) + 4 * out[0].numel() * matrix.shape[-2],
    "_linalg_svd": _of_matrix(lambda out, m, n: _svd(m, n, out[0].numel() > 0)),
    "linalg_pinv": _of_matrix(lambda out, m, n: _svd(m, n, True) + 2 * m * n**2),
    "_linalg_eigh": _of_matrix(lambda out, m, n: 9 * n**3 if out[1].numel() else 4 * n**3 / 3),
    "linalg_eig": _of_matrix(lambda out, m, n: 25 * n**3),
    "_linalg_eigvals": _of_matrix(lambda out, m, n: 10 * n**3),
}

# Ops without MACs that are worth a layer of their own.
STANDALONE = _table(
    {
        "_fft_c2c": lambda out, x, dims, *_: _fft(x, dims, 5),
        "_fft_r2c": lambda out, x, dims, *_: _fft(x, dims, 2.5),
        "_fft_c2r": lambda out, x, dims, *_: _fft(out, dims, 2.5),
        "sort _unique _unique2 unique_dim mode": _sorting,
        "searchsorted": lambda out, ordered, *_: _searches(out.numel(), ordered.shape[-1]),
        "bucketize": lambda out, x, bounds, *_: _searches(out.numel(), bounds.numel()),
        "isin": lambda out, x, among, *_: _searches(out.numel(), among.numel() if isinstance(among, Tensor) else 1),
        "topk histc bincount histogram median nanmedian kthvalue cummax cummin unique_consecutive "
        "unique_dim_consecutive segment_reduce multinomial _is_all_true _is_any_true": _per_input(1),
        "logcumsumexp renorm embedding_renorm dist mse_loss smooth_l1_loss huber_loss binary_cross_entropy "
        "binary_cross_entropy_with_logits": _per_input(3),
        "_masked_softmax": _per_input(_SOFTMAX_FLOPS),
        "_aminmax": _per_input(2),
        "trace": lambda out, x, *_: min(x.shape),
        "index_reduce": lambda out, x, dim, index, source, *_: source.numel(),
        "nll_loss_forward nll_loss2d_forward": lambda out, x, target, *_: target.numel(),
        "_cdist_forward _pdist_forward": lambda out, x, *_: _DISTANCE_FLOPS * out.numel() * x.shape[-1],
        "linalg_cross": _per_output(3),
        "affine_grid_generator": lambda out, theta, *_: 2 * out.numel() * theta.shape[-1],
        "_upsample_bilinear2d_aa": _filtered(2),
        "_upsample_bicubic2d_aa": _filtered(4),
        "_upsample_lanczos2d_aa": _filtered(6),
        "rsub rrelu_with_noise_functional native_dropout bernoulli normal normal_functional uniform exponential "
        "poisson random randint_like randperm hann_window hamming_window blackman_window bartlett_window "
        "kaiser_window logspace fft_fftfreq fft_rfftfreq": _per_output(1),
        "fake_quantize_per_tensor_affine_cachemask fake_quantize_per_channel_affine_cachemask "
        "_fake_quantize_per_tensor_affine_cachemask_tensor_qparams _fake_quantize_learnable_per_tensor_affine "
        "_fake_quantize_learnable_per_channel_affine quantized_decomposed::quantize_per_tensor "
        "quantized_decomposed::dequantize_per_tensor quantized_decomposed::quantize_per_channel "
        "quantized_decomposed::dequantize_per_channel": _per_output(3),
        # These only move or create data. They are layers all the same, since stored plans and bundles name them.
        "block_diag lu_unpack put nonzero_static tril_indices triu_indices range empty_strided empty_permuted "
        "new_empty_strided resize resize_as unsafe_split_with_sizes _unsafe_index_put _unsafe_masked_index "
        "_to_dense alias_copy as_strided_copy detach_copy diagonal_copy expand_copy narrow_copy permute_copy "
        "select_copy slice_copy split_copy split_with_sizes_copy squeeze_copy t_copy transpose_copy unbind_copy "
        "unfold_copy unsqueeze_copy view_copy view_as_real_copy view_as_complex_copy": _per_output(0),
        "torchvision::roi_align torchvision::ps_roi_align": _roi_align,
        "torchvision::roi_pool torchvision::ps_roi_pool": _per_output(2 * 2),  # a bin is taken as 2 x 2, as above
        "torchvision::nms": lambda out, boxes, *_: _OVERLAP_FLOPS * len(out) * len(boxes) // 2,
    }
)
STANDALONE |= _table(_LINEAR_ALGEBRA)

OTHER_FLOPS = POOLING | STANDALONE
OTHER_FLOPS |= _table(
    {
        "torchvision::deform_conv2d": lambda out, x, weight, *_: (  # a bilinear sample for each tap
            2 * 4 * out[:, 0].numel() * x.shape[1] * math.prod(weight.shape[2:])
        ),
        "complex polar": _per_output(1),
        "scaled_dot_product_attention _scaled_dot_product_flash_attention_for_cpu flex_attention": (
            lambda *each: (1 + _SOFTMAX_FLOPS) * _scores(*each)
        ),
        "lstm gru rnn_tanh rnn_relu": lambda out, x, *rest: _rows(x) * sum(map(len, _recurrent_weights(rest))),
        "batch_norm native_batch_norm _native_batch_norm_legit_no_training _batch_norm_no_update": _per_input(2),
        "layer_norm native_layer_norm group_norm native_group_norm instance_norm _native_batch_norm_legit "
        "_native_batch_norm_legit_functional": _per_input(_NORMALISE_FLOPS),
        "rms_norm _fused_rms_norm _weight_norm _weight_norm_interface": _per_input(4),
        "softmax _softmax _safe_softmax log_softmax _log_softmax": _per_input(_SOFTMAX_FLOPS),
        "sum mean prod amax amin max min argmax argmin any all cumsum cumprod nansum count_nonzero": _per_input(1),
        "norm linalg_vector_norm aminmax": _per_input(2),
        "var std var_mean std_mean logsumexp": _per_input(3),
        "hardswish hardsigmoid hardtanh relu6 leaky_relu prelu _prelu_kernel elu selu celu softplus mish threshold "
        "log_sigmoid log_sigmoid_forward hardshrink softshrink masked_fill where floor_divide": _per_output(1),
        "glu": _per_output(2),
        "upsample_linear1d": _per_output(2 * 2),  # a multiply and an add for each tap
        "upsample_bilinear2d grid_sampler_2d": _per_output(2 * 4),
        "upsample_trilinear3d grid_sampler_3d": _per_output(2 * 8),
        "upsample_bicubic2d": _per_output(2 * 16),
        "embedding_bag _embedding_bag _embedding_bag_forward_only": (
            lambda out, weight, indices, *_: indices.numel() * weight.shape[1]
        ),
        "scatter_add scatter_reduce index_add": lambda out, x, dim, index, source, *_: source.numel(),
        "col2im unfold_backward": _per_input(1),
    }
)

# Ops that only move, convert or create data. Views are recognised by their schema and need no entry.
_FREE_OPS = """
    getitem clone contiguous _to_copy to type_as copy _unsafe_view lift_fresh_copy detach_ _local_scalar_dense item
    cat concat stack pad constant_pad_nd reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d
    replication_pad2d replication_pad3d repeat tile repeat_interleave flip roll rot90 tril triu diag_embed im2col
    pixel_shuffle pixel_unshuffle channel_shuffle max_unpool2d max_unpool3d unsafe_split unsafe_chunk
    embedding index _unsafe_index index_select gather take masked_select nonzero one_hot index_put index_copy
    index_fill scatter masked_scatter slice_scatter select_scatter diagonal_scatter as_strided_scatter fill zero
    upsample_nearest1d upsample_nearest2d upsample_nearest3d _upsample_nearest_exact1d _upsample_nearest_exact2d
    _upsample_nearest_exact3d dropout feature_dropout alpha_dropout feature_alpha_dropout _pack_padded_sequence
    arange linspace eye empty zeros ones full scalar_tensor empty_like zeros_like ones_like full_like
    new_empty new_zeros new_ones new_full rand randn randint rand_like randn_like sym_size sym_numel
    splitplan::pinned
"""
FREE = frozenset(_FREE_OPS.split())

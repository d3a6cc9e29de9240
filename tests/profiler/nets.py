"""Small models with awkward structure."""

import torch
import torch.nn.functional as F
from torch import nn


class Net(nn.Module):
    """A module from a function of (self, inputs) and named parts."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, nn.Parameter(part) if isinstance(part, torch.Tensor) else part)

    def forward(self, *args, **kwargs):
        return self.function(self, *args, **kwargs)


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(3, 4, 3, padding=1)
        self.block = nn.Sequential(nn.Conv2d(4, 2, 1), nn.BatchNorm2d(2), nn.ReLU(True), nn.Conv2d(2, 4, 1))
        self.drop = nn.Dropout()
        self.out = nn.Linear(4, 10)

    def forward(self, x):
        y = F.silu(self.stem(x))
        y = y + self.block(y)
        return self.out(self.drop(F.adaptive_avg_pool2d(y, 1).view(x.size(0), -1)))


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(20, 8)
        self.encoder = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        self.decode = nn.Linear(8, 20, bias=False)
        self.decode.weight = self.embed.weight

    def forward(self, tokens, extra, *, padding, scale=1.0):
        hidden = self.encoder(self.embed(tokens) + extra, src_key_padding_mask=padding)
        return {"logits": self.decode(hidden) * scale, "more": (hidden[:, 0], None)}


def tokens_example():
    padding = torch.tensor([[False, False, False, False, True]])
    return (torch.tensor([[3, 1, 4, 1, 5]]), torch.randn(1, 5, 8)), {"scale": 2.0, "padding": padding}


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.small, self.large = nn.Linear(4, 4), nn.Linear(4, 2), nn.Linear(4, 2)

    def forward(self, x):
        y = self.first(x)
        if x.sum() > 0:
            return self.small(y)
        return {"late": self.large(y)}


class Picker(nn.Module):
    """A detector in small: a backbone, then code that depends on how many cells are confident."""

    def __init__(self):
        super().__init__()
        self.backbone = nn.Sequential(nn.Conv2d(3, 4, 3, padding=1), nn.ReLU(True), nn.Conv2d(4, 4, 1))
        self.head = nn.Conv2d(4, 5, 1)

    def forward(self, x):
        cells = self.head(self.backbone(x)).flatten(2)[0].T
        cells = cells[cells[:, 4] > cells[:, 4].mean() + 0.02]
        if len(cells) == 0:
            return {"boxes": cells[:, :4], "scores": cells[:, 4]}
        best = cells[:, 4].topk(min(len(cells), 40))
        return {"boxes": cells[best.indices, :4] * x.shape[-1], "scores": best.values}


def language_model(kind="Llama", layers=2, **settings):
    import transformers

    sizes = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": layers}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 1, "head_dim": 8}
    config = getattr(transformers, f"{kind}Config")(**sizes, **heads, initializer_range=0.5, **settings)
    return getattr(transformers, f"{kind}ForCausalLM")(config).eval()

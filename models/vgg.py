"""VGG16 (Simonyan and Zisserman 2015, configuration D) with batch norm, for CIFAR-10."""

from collections import OrderedDict

from torch import nn


def vgg16(classes: int = 10) -> nn.Sequential:
    """Its state dict has torchvision's `features.N` and `classifier.N` keys."""
    features = nn.Sequential()
    channels = 3
    for width, depth in ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3)):
        for _ in range(depth):
            features.extend([nn.Conv2d(channels, width, 3, padding=1), nn.BatchNorm2d(width), nn.ReLU(inplace=True)])
            channels = width
        features.append(nn.MaxPool2d(2))
    classifier = nn.Sequential()
    for _ in range(2):
        classifier.extend([nn.Linear(512, 512), nn.ReLU(inplace=True), nn.Dropout()])
    classifier.append(nn.Linear(512, classes))
    return nn.Sequential(OrderedDict(features=features, flatten=nn.Flatten(), classifier=classifier))

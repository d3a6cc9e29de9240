# The paper's network with a trained VGG16, whose users may lose one point of top-1 to send fewer bytes.
format: 1
users:
  - count: 1250
    model: ../trained/vgg16.json
    max_accuracy_drop: 0.01

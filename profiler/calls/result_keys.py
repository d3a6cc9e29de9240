"""The kinds of result, and the names that libraries give to their parts. No torch."""

CLASSES, LABELS, VALUES, SPAN = "classes", "labels", "values", "span"  # one of many, any of many, numbers, two ends
BOXES, MASKS, EMBEDDING = "boxes", "masks", "embedding"

BOX_KEYS = "boxes", "scores", "labels"  # as torchvision's detectors give them
QUERY_KEYS = "logits", "pred_boxes"
SPAN_KEYS = "start_logits", "end_logits"
STATES_KEY = "last_hidden_state"
POOLED_KEYS = "sentence_embedding", "image_embeds", "text_embeds", "embedding", "embeddings", "pooler_output"

CONFIDENT = 0.5  # the score from which a box, or one of several labels, counts

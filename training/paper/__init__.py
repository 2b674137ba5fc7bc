"""The paper's experiments, on the product's own featurizer (Hegde and Reddy, PIRD)."""

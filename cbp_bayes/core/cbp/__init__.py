"""The paper's estimator: compromise weights, with alpha and tau chosen by SURE."""

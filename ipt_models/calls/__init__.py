"""From a call of a public function to an estimator, and the model that fits it."""

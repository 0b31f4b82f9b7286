"""Private: quicker ways to the predictions of some of scikit-learn's learners."""

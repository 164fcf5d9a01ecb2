# The site's navigation. A page that is not listed here fails the build.
Tutorials:
  - notebooks/analyst
  - notebooks/methodologist
  - notebooks/researcher
  - notebooks/gpu_and_cluster

Using it:
  - docs/methods
  - docs/input
  - docs/answers
  - docs/narratives
  - docs/labels
  - docs/options
  - docs/outputs
  - docs/scikit-learn
  - docs/performance

The model and its methods:
  - docs/model
  - docs/cavi
  - docs/uncertainty
  - docs/reference
  - docs/robust
  - docs/ep
  - docs/gibbs

How far to trust it:
  - docs/accuracy
  - docs/crosscheck
  - docs/studies

Extending it:
  - docs/extensions
  - docs/extending
  - docs/stepping
  - docs/gallery
  - docs/gallery-age
  - docs/gallery-classes
  - docs/gallery-horseshoe
  - docs/gallery-months
  - docs/gallery-physicians

Reference:
  - docs/glossary
  - docs/api/index
  - docs/development
  - CHANGELOG

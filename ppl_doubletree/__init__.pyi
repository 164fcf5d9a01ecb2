from ppl_doubletree import cavi as cavi
from ppl_doubletree import reference as reference
from ppl_doubletree.data import metrics as metrics
from ppl_doubletree.data.deaths import Deaths as Deaths
from ppl_doubletree.data.tree import Tree as Tree
from ppl_doubletree.errors import ConvergenceWarning as ConvergenceWarning
from ppl_doubletree.errors import FitWarning as FitWarning
from ppl_doubletree.errors import InputError as InputError
from ppl_doubletree.model import authoring
from ppl_doubletree.model.generative import generative_model as generative_model
from ppl_doubletree.model.likelihood import Likelihood as Likelihood
from ppl_doubletree.model.marginal_model import marginal_model as marginal_model
from ppl_doubletree.readers import datasets as datasets
from ppl_doubletree.readers.read_deaths import read_deaths as read_deaths
from ppl_doubletree.readers.read_tree import read_tree as read_tree
from ppl_doubletree.report import plots as plots
from ppl_doubletree.workflows.classifier import DoubleTreeClassifier as DoubleTreeClassifier
from ppl_doubletree.workflows.crosscheck.check import crosscheck as crosscheck
from ppl_doubletree.workflows.estimator import DoubleTree as DoubleTree
from ppl_doubletree.workflows.evaluate.evaluation import evaluate as evaluate
from ppl_doubletree.workflows.fit import Fit as Fit
from ppl_doubletree.workflows.fit import load as load
from ppl_doubletree.workflows.simulate.simulation import simulate as simulate

priors = authoring
__version__: str

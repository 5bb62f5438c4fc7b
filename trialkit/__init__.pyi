from . import datasets as datasets
from . import errors as errors
from .designs.atkinson import AtkinsonCoin as AtkinsonCoin
from .designs.blocks import StratifiedBlock as StratifiedBlock
from .designs.coins import AdjustableCoin as AdjustableCoin
from .designs.coins import BigStick as BigStick
from .designs.coins import WeiCoin as WeiCoin
from .designs.conformance import check_design as check_design
from .designs.imbalance import EfronCoin as EfronCoin
from .designs.imbalance import HuHu as HuHu
from .designs.imbalance import Minimization as Minimization
from .designs.protocol import BaseDesign as BaseDesign
from .designs.protocol import Design as Design
from .designs.randomize import randomize as randomize
from .designs.randomize import randomize_many as randomize_many
from .designs.registry import design_from_dict as design_from_dict
from .designs.registry import design_names as design_names
from .designs.registry import design_to_dict as design_to_dict
from .designs.registry import make_design as make_design
from .designs.registry import register_design as register_design
from .designs.simple import SimpleRandomization as SimpleRandomization
from .enrollment.ledger import Ledger as Ledger
from .errors import TrialkitError as TrialkitError
from .errors import TrialkitWarning as TrialkitWarning
from .spec import read_spec as read_spec
from .tables.reader import read_table as read_table

__version__: str

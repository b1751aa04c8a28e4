from tao.model.fetches cimport is_long
from tao.model.keys cimport slot_of_key

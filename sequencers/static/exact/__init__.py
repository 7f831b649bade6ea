"""Proven-optimal step-and-shoot, by the decomposition of Taşkın, Smith, Romeijn and Dempsey.

Once the multiset of weights is fixed, the rows are independent. So `multisets` lists candidate
multisets, `row_search` fits each row to one, and `row_bounds` prunes both. `frontier` decides
which sizes to try; `collisions` joins the rows under ICC, and `grooves` lowers TGI.
"""

"""The method, as plain functions over arrays: no I/O and no asyncio. Start at `bounds`.

step      one symbol of one pattern
window    the cells of a table, or the rows of B, that a step may need
request   two words that ask for a window, and are overwritten with the answer
lane      a run of patterns whose steps are few enough to be refined within the cache
job       what a thread takes at a time: a lane, or all the lanes of one long pattern
arena     the room for all the requests of a batch; a lane holds an *extent* of it
link      where in its extent a request was filed
portion   the requests that one chunk of the file answers
"""

"""The queries. `public.Index` is what users hold, and a `backend.Backend` is what answers it."""

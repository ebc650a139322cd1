"""Client data on its way in and out: admission, the write cache, the write log, flush and read."""

"""What each mechanism has done since the pool was opened. `lsfs status --json` shows every field."""

from dataclasses import dataclass


@dataclass(slots=True)
class Counters:
    """Counts of events and bytes, which only ever rise."""

    client_reads: int = 0
    client_writes: int = 0
    client_bytes_read: int = 0
    client_bytes_written: int = 0
    device_bytes_read: int = 0
    device_bytes_written: int = 0
    device_flushes: int = 0
    data_bytes_read: int = 0
    data_bytes_written: int = 0
    metadata_bytes_written: int = 0

    write_cache_hits: int = 0
    write_cache_waits: int = 0
    commits: int = 0
    timed_commits: int = 0
    write_log_records: int = 0
    write_log_bytes: int = 0
    write_log_bytes_skipped: int = 0
    operations_replayed: int = 0

    batches_flushed: int = 0
    batches_redone: int = 0
    fragments_completed: int = 0
    zero_blocks: int = 0
    pattern_blocks: int = 0
    dedup_hits: int = 0
    compressed_blocks: int = 0
    raw_blocks: int = 0
    block_cache_hits: int = 0
    blocks_verified: int = 0
    blocks_unreadable: int = 0

    clones: int = 0
    clone_microseconds: int = 0
    tree_pages_copied: int = 0
    subtrees_shared: int = 0
    subtrees_detached: int = 0
    tree_pages_released: int = 0
    blocks_released: int = 0
    pages_unreadable: int = 0

    page_cache_hits: int = 0
    page_cache_misses: int = 0
    pages_loaded_aside: int = 0
    page_lock_waits: int = 0
    deltas_recorded: int = 0
    deltas_dropped: int = 0
    delta_filter_skips: int = 0
    bulk_updates: int = 0
    delta_destages: int = 0
    pages_destaged: int = 0
    pages_encoded: int = 0
    tree_pages_written: int = 0
    tree_page_bytes_written: int = 0
    checkpoints: int = 0
    journal_waits: int = 0
    translation_hits: int = 0
    translation_misses: int = 0
    translation_predecessors: int = 0
    translation_destages: int = 0
    regions_converted: int = 0
    ledger_regions_written: int = 0
    boot_records: int = 0
    boot_destages: int = 0

    index_lookups: int = 0
    index_filter_skips: int = 0
    index_pages_searched: int = 0
    index_directory_reads: int = 0
    index_neighbour_hits: int = 0
    index_levels_written: int = 0
    index_flattenings: int = 0
    index_tuples_dropped: int = 0
    index_tuples_restored: int = 0
    index_rebuilds: int = 0

    segments_written: int = 0
    segments_freed: int = 0
    segments_punched: int = 0
    data_segments_collected: int = 0
    metadata_segments_collected: int = 0
    blocks_moved: int = 0
    pages_moved: int = 0
    space_waits: int = 0
    references_merged: int = 0
    blocks_optimized: int = 0

    replicas_sent: int = 0
    replicas_received: int = 0
    replication_bytes_sent: int = 0

    degraded_reads: int = 0
    sectors_healed: int = 0
    copies_healed: int = 0
    segments_scrubbed: int = 0
    segments_rebuilt: int = 0

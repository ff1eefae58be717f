//! Byte strings of any length in a fixed pool of blocks. Each is a chain of blocks, so the pool never fragments.

const PAYLOAD: usize = 252;

#[repr(C)]
pub struct Block {
    next: u32,
    bytes: [u8; PAYLOAD],
}

#[derive(Default)]
pub struct FreeList {
    first: u32,
    length: usize,
    /// No block from this one on was ever used, so memory that is not needed is never touched.
    untouched: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Chain {
    first: u32,
    pub length: usize,
}

impl Chain {
    fn blocks(self) -> usize {
        self.length.div_ceil(PAYLOAD)
    }

    /// Its first `length` bytes.
    pub fn read(self, pool: &[Block], length: usize) -> Vec<u8> {
        let (length, mut at) = (length.min(self.length), self.first);
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let block = &pool[at as usize];
            bytes.extend_from_slice(&block.bytes[..PAYLOAD.min(length - bytes.len())]);
            at = block.next;
        }
        bytes
    }
}

impl FreeList {
    pub fn blocks_in_use(&self) -> usize {
        self.untouched - self.length
    }

    /// Stores the bytes in place of `old`. If they do not fit even then, `old` stays as it is.
    pub fn replace(&mut self, pool: &mut [Block], old: Chain, bytes: &[u8]) -> Option<Chain> {
        if bytes.len().div_ceil(PAYLOAD) > self.length + pool.len() - self.untouched + old.blocks() {
            return None;
        }
        self.release(pool, old);
        let mut next = 0;
        for chunk in bytes.chunks(PAYLOAD).rev() {
            let at = self.take(pool);
            pool[at].bytes[..chunk.len()].copy_from_slice(chunk);
            pool[at].next = std::mem::replace(&mut next, at as u32);
        }
        Some(Chain { first: next, length: bytes.len() })
    }

    pub fn release(&mut self, pool: &mut [Block], chain: Chain) {
        let mut at = chain.first;
        for _ in 0..chain.blocks() {
            let next = std::mem::replace(&mut pool[at as usize].next, self.first);
            (self.first, self.length, at) = (at, self.length + 1, next);
        }
    }

    fn take(&mut self, pool: &[Block]) -> usize {
        if self.length == 0 {
            self.untouched += 1;
            return self.untouched - 1;
        }
        let at = self.first as usize;
        (self.first, self.length) = (pool[at].next, self.length - 1);
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_stay_whole_and_fit_whenever_there_are_blocks_enough() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut pool: Vec<Block> = (0..40).map(|_| Block { next: 0, bytes: [0; PAYLOAD] }).collect();
        let (mut free, mut held) = (FreeList::default(), vec![(Chain::default(), Vec::new()); 8]);
        for _ in 0..5000 {
            let at = random.usize(..held.len());
            let bytes: Vec<u8> = (0..random.usize(..4) * random.usize(..1000)).map(|_| random.u8(..)).collect();
            let others = held.iter().map(|(chain, _)| chain.blocks()).sum::<usize>() - held[at].0.blocks();
            let stored = free.replace(&mut pool, held[at].0, &bytes);
            assert_eq!(stored.is_some(), others + bytes.len().div_ceil(PAYLOAD) <= pool.len());
            stored.into_iter().for_each(|chain| held[at] = (chain, bytes.clone()));
            assert_eq!(free.blocks_in_use(), held.iter().map(|(chain, _)| chain.blocks()).sum::<usize>());
            for (chain, bytes) in &held {
                assert_eq!(chain.read(&pool, usize::MAX), *bytes);
                assert_eq!(chain.read(&pool, 300), bytes[..bytes.len().min(300)]);
            }
        }
    }
}

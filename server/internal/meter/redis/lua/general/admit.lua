-- This file decides an admission on any counters.

-- The limit with the longest wait so far.
local blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait

local function block(position, l, capacity, room, wait)
  if not blockedAt or longer(wait, blockedWait) then
    blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait = position, l, capacity, room, wait
  end
end

local function blockPlain(c, position, lane, capacity, room, need)
  local l = (lane == 1 and capacityA[c] <= MAX_AMOUNT) and 1 or 0
  block(position, l, capacity, max(0, room), need > capacity and NEVER or slidingWait(c, lane, need - room))
end

local function enforced(limit, flags)
  return not (limit.measure == COST and has(flags, WAIVE_COST)) and applies(limit)
end

local function checkGeneral(c, position, amounts, flags, pending)
  for l, limit in ipairs(shapes[c].limits) do
    if enforced(limit, flags) then
      local amount = input[amounts + limit.measure]
      local wait, bursts = judge(c, limit, amount)
      if bursts then
        pending[#pending + 1] = { BURST_BEGAN, position, l - 1, limit.burst }
      elseif wait ~= 0 and limit.soft then
        pending[#pending + 1] = { BREACHED, position, l - 1, min(MAX_AMOUNT, probe(c, limit, limit, 0) + amount) }
      elseif wait ~= 0 then
        local size = sizeOf(limit)
        local _, room = probe(c, limit, size, 0)
        block(position, l - 1, size.capacity, room, wait)
      end
    end
  end
end

-- keepNotes turns what the checks found into notes. Bursts begin here, unless nothing is taken.
local function keepNotes(pending, taking)
  local notes = {}
  for _, note in ipairs(pending) do
    if note[1] == BREACHED then
      notes[#notes + 1] = note
    elseif taking and fetch(note[4].name)[2] <= now then
      notes[#notes + 1] = { BURST_BEGAN, note[2], note[3], beginBurst(note[4]) }
    end
  end
  return notes
end

local function charge(c, amounts)
  local shape = shapes[c]
  if not shape then
    return chargeWindow(c, input[amounts + 1], input[amounts + 2])
  end
  local a, b = input[amounts + shape.measureA], amountAt(amounts, shape.measureB)
  if shape.kind == PERIOD then
    chargePeriod(c, a)
  elseif shape.kind == WINDOW and (a > 0 or b > 0) then
    advanceGauges(c, sizeOf)
    chargeWindow(c, a, b)
  end
end

local function check(first, stop, amounts, flags, pending)
  local needA, needB = max(1, input[amounts + 1]), max(1, input[amounts + 2])
  blockedAt = nil
  for k = first, stop do
    local c = input[k]
    if not capacityA[c] then
      checkGeneral(c, k - first, amounts, flags, pending)
    else
      if needA > capacityA[c] - totalA[c] then
        blockPlain(c, k - first, 0, capacityA[c], capacityA[c] - totalA[c], needA)
      end
      if needB > capacityB[c] - totalB[c] then
        blockPlain(c, k - first, 1, capacityB[c], capacityB[c] - totalB[c], needB)
      end
    end
  end
  if blockedAt and has(flags, WAITING) then
    announceUntil, stateChanged = now + WAIT_NOTICE, true
  end
  return blockedAt and DENIED or DONE
end

-- replyWithRooms begins a reply, with the hard limits on requests and on tokens that have the least
-- room.
local function replyWithRooms(outcome, first, stop)
  local limitA, roomA, resetA, limitB, roomB, resetB = 0, MAX_AMOUNT + 1, 0, 0, MAX_AMOUNT + 1, 0
  for k = first, stop do
    local c = input[k]
    if capacityA[c] then
      if capacityA[c] - totalA[c] < roomA and roomA > 0 then
        limitA, roomA, resetA = capacityA[c], capacityA[c] - totalA[c], totalA[c] > 0 and last[c] + spans[c] - now or 0
      end
      if capacityB[c] - totalB[c] < roomB and roomB > 0 then
        limitB, roomB, resetB = capacityB[c], capacityB[c] - totalB[c], totalB[c] > 0 and last[c] + spans[c] - now or 0
      end
    elseif periods[c] or spans[c] then
      for _, limit in ipairs(shapes[c].limits) do
        if not limit.soft and limit.measure ~= COST and applies(limit) then
          local size = sizeOf(limit)
          local _, room, resetIn = probe(c, limit, size, 0)
          if limit.measure == REQUESTS and room < roomA then
            limitA, roomA, resetA = size.capacity, room, resetIn
          elseif limit.measure ~= REQUESTS and room < roomB then
            limitB, roomB, resetB = size.capacity, room, resetIn
          end
        end
      end
    end
  end
  local o = outputSize
  output[o + 1], output[o + 2], output[o + 3], output[o + 4] = outcome, instant, limitA, roomA
  output[o + 5], output[o + 6], output[o + 7], output[o + 8] = resetA, limitB, roomB, resetB
  outputSize = o + 8
end

-- admitOne decides any admission.
local function admitOne(r, amounts, first, stop, header, expires, flags, stale)
  if refuse(stale, first, stop) then
    return
  end
  local existing, pending = held[r], {}
  if existing then
    local at, ends = unpackBytes(HEADER, existing)
    if ends > now then
      held[r], heldChanged[r] = pack(HEADER, at, ends, 1) .. sub(existing, NONCE), true
    end
    replyWithRooms(ends > now and REPEATED or LAPSED, first, stop)
    return reply(existing)
  end
  if check(first, stop, amounts, flags, pending) == DENIED then
    replyWithRooms(DENIED, first, stop)
    local o = outputSize
    output[o + 1], output[o + 2], output[o + 3], output[o + 4], output[o + 5] = blockedAt, blockedLimit, blockedCapacity, blockedRoom, blockedWait
    outputSize = o + 5
    return
  end
  local taking = not has(flags, DRY_RUN)
  local notes = keepNotes(pending, taking)
  if taking then
    held[r], heldChanged[r] = header .. input[amounts], true
    file(r, expires)
    moveSlots(held[r], nil, expires)
    for k = first, stop do
      charge(input[k], amounts)
    end
    for k = first, stop do
      if shapes[input[k]] then
        addWatched(notes, input[k], k - first)
      end
    end
  end
  replyWithRooms(DONE, first, stop)
  replyList(notes)
end

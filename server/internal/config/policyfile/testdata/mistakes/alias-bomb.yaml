x-0: &a0 [lol, lol, lol, lol, lol, lol, lol, lol, lol]
x-1: &a1 [*a0, *a0, *a0, *a0, *a0, *a0, *a0, *a0, *a0]
x-2: &a2 [*a1, *a1, *a1, *a1, *a1, *a1, *a1, *a1, *a1]
x-3: &a3 [*a2, *a2, *a2, *a2, *a2, *a2, *a2, *a2, *a2]
x-4: &a4 [*a3, *a3, *a3, *a3, *a3, *a3, *a3, *a3, *a3]
x-5: &a5 [*a4, *a4, *a4, *a4, *a4, *a4, *a4, *a4, *a4] #! Aliases make the file too large here.
x-6: &a6 [*a5, *a5, *a5, *a5, *a5, *a5, *a5, *a5, *a5]
x-7: &a7 [*a6, *a6, *a6, *a6, *a6, *a6, *a6, *a6, *a6]
x-8: &a8 [*a7, *a7, *a7, *a7, *a7, *a7, *a7, *a7, *a7]
x-9: &a9 [*a8, *a8, *a8, *a8, *a8, *a8, *a8, *a8, *a8]
x-10: &a10 [*a9, *a9, *a9, *a9, *a9, *a9, *a9, *a9, *a9]
x-11: &a11 [*a10, *a10, *a10, *a10, *a10, *a10, *a10, *a10, *a10]
groups: *a11
